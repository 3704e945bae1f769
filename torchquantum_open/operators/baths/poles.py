"""The Bose and Fermi functions as sums over poles, and the parameters that these rule out.

With x = ω/T, n(x) = 1/x − 1/2 + Σ 2κx/(x² + ε²) and f(x) = 1/2 − Σ 2κx/(x² + ε²).
"""

from functools import cache

import numpy as np
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators import room
from torchquantum_open.operators.baths.base import require_positive

# Where two poles are this close, their coefficients are so large that they cancel inexactly.
CLOSEST = 1e-4


def thermal_poles(T: Tensor, count: int, *, fermionic: bool, pade: bool) -> tuple[Tensor, Tensor]:
    """The rates εT, of shape (*batch, count), and the weights κ."""
    # Padé poles are the eigenvalues of a dense matrix.
    room.require(count, count if pade else T.numel(), copies=8, advice="lower Nk")
    places, weights = _pade(count, fermionic) if pade else _matsubara(count, fermionic)
    return T * tensor_on(places, T.device), tensor_on(weights, T.device)


def _matsubara(count: int, fermionic: bool) -> tuple[np.ndarray, np.ndarray]:
    return np.pi * (2.0 * np.arange(1, count + 1) - fermionic), np.ones(count)


@cache
def _pade(count: int, fermionic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The continued fraction of tanh or coth, cut off, is the resolvent of a tridiagonal matrix."""
    if not count:
        return np.zeros(0), np.zeros(0)
    odd = 2.0 * np.arange(2 * count) + (1 if fermionic else 3)
    values, vectors = np.linalg.eigh(np.diag((odd[:-1] * odd[1:]) ** -0.5, -1))
    places = -2 / values[:count]
    return places, (vectors[0, :count] * places) ** 2 / (4 * odd[0])


def misses_a_pole(
    rate: Tensor, T: Tensor, poles: Tensor, weights: Tensor, *, fermionic: bool
) -> bool:
    """Whether the sum over `poles` is far from the exact tan or cot of rate/2T.

    A bath's own exponent holds the exact function, and only the thermal terms cancel its poles.
    """
    half = host_array(T) * 2
    x, places = host_array(rate) / half, (host_array(poles) / half)[..., None, :]
    summed = 2 * x * (host_array(weights) / (places**2 - x[..., None] ** 2)).sum(-1)
    missing = np.tan(x) - summed if fermionic else 1 / np.tan(x) - 1 / x + summed
    return bool((np.abs(missing.real) > 1).any())


def require_temperature(T: Tensor) -> None:
    require_positive(T, "the temperature T", or_zero=True)
    if not host_array(T).all():
        raise ValueError(
            "the temperature T must be positive: at 0 the correlation function is no sum of "
            "exponentials; fit one for BosonicBath or FermionicBath, or give brmesolve a function"
        )


def require_off_matsubara(rate: Tensor, name: str, T: Tensor, *, fermionic: bool) -> None:
    """Refuse a rate at which the Bose or Fermi function itself has a pole."""
    temperature = host_array(T)
    order = np.maximum(1, np.round((host_array(rate).real / (np.pi * temperature) + fermionic) / 2))
    nearest = np.pi * temperature * (2 * order - fermionic)
    _require_gap(host_array(rate), name, nearest, CLOSEST * 2 * np.pi * temperature)


def require_off_poles(rate: Tensor, name: str, poles: Tensor) -> None:
    """Refuse a rate that equals one of those of the expansion."""
    _require_gap(host_array(rate), name, host_array(poles), CLOSEST * host_array(poles))


def _require_gap(rate: np.ndarray, name: str, poles: np.ndarray, gap: np.ndarray) -> None:
    close = np.abs(rate - poles) < gap
    if close.any():
        pole = np.broadcast_to(poles, close.shape)[close][0]
        raise ValueError(
            f"{name} meets the thermal rate {pole:.6g}, where the bath's coefficients diverge; "
            "move it or T by a percent or more"
        )
