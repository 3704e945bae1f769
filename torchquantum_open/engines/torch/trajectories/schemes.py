"""One step of a torchsde scheme, on complex states and with noise that we supply.

torchsde sees real numbers, and a step that runs from 0 to 1. So it has no Brownian tree to build,
no output to interpolate, and no rounding error in time to make up for.
"""

from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor

from torchquantum_open.core.arguments import CPU

# The fractions of a step at which each scheme evaluates the equation.
NODES = {"euler": (0.0,), "milstein": (0.0,), "srk": (0.0, 0.25, 0.5, 1.0)}

# Takes the index of a node and the states. A diffusion has its channels on one more axis.
Field = Callable[[int, Tensor], Tensor]


def unit_step(
    method: str, drift: Field, diffusion: Field, y: Tensor, wiener: Tensor, areas: Tensor | None
) -> Tensor:
    """Y(1) under dY = drift dt + diffusion · dW, from Y(0) = `y` of shape (..., n, m).

    `wiener` is W(1) and `areas` is ∫W dt, both of shape (states, channels). Only "srk" needs the
    areas, and only "euler" takes more than one channel.
    """
    start = torch.view_as_real(y.resolve_conj()).reshape(len(wiener), -1)
    # On the host, where torchsde can compare times without waiting for the device.
    ends = torch.arange(2, dtype=torch.float64, device=CPU)
    # Milstein's default transposes the diffusion's Jacobian, which halves its order.
    options = {"grad_free": True} if method == "milstein" else None
    equation = _Equation(method, drift, diffusion, y.shape)
    path = torchsde.sdeint(
        equation, start, ends, _Noise(wiener, areas), method, dt=1.0, options=options
    )
    return _complex(path[1], y.shape)


def _complex(real: Tensor, shape: torch.Size) -> Tensor:
    return torch.view_as_complex(real.reshape(*shape, 2))


class _Equation:
    """It has no `g_prod`, which torchsde would try out on numbers from torch's global generator."""

    sde_type = "ito"

    def __init__(self, method: str, drift: Field, diffusion: Field, shape: torch.Size) -> None:
        self.noise_type = "general" if method == "euler" else "scalar"
        self._nodes, self._shape = NODES[method], shape
        self._drift, self._diffusion = drift, diffusion
        self._known: dict[tuple[Field, int, int], tuple[Tensor, Tensor]] = {}

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self._evaluate(self._drift, t, y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self._evaluate(self._diffusion, t, y)

    def _evaluate(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        """torchsde asks for each stage several times. Holding on to `y` keeps its id taken."""
        node = self._nodes.index(float(t))
        if (key := (field, node, id(y))) not in self._known:
            value = torch.view_as_real(field(node, _complex(y, self._shape)))
            value = value.movedim(-1, len(self._shape))
            self._known[key] = y, value.reshape(*y.shape, *value.shape[len(self._shape) + 1 :])
        return self._known[key][1]


class _Noise(torchsde.BaseBrownian):
    def __init__(self, wiener: Tensor, areas: Tensor | None) -> None:
        self._wiener, self._areas = wiener, areas

    def __call__(self, ta: Any, tb: Any = None, return_U: bool = False, **_: Any) -> Any:
        return (self._wiener, self._areas) if return_U else self._wiener

    def __repr__(self) -> str:
        return f"noise of shape {tuple(self.shape)}"

    @property
    def dtype(self) -> torch.dtype:
        return self._wiener.dtype

    @property
    def device(self) -> torch.device:
        return self._wiener.device

    @property
    def shape(self) -> torch.Size:
        return self._wiener.shape

    @property
    def levy_area_approximation(self) -> str:
        return "none" if self._areas is None else "space-time"
