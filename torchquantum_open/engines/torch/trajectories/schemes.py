"""One step of a torchsde scheme, on complex states and with noise that we supply.

torchsde sees real numbers, and a step that runs from 0 to 1. So it has no Brownian tree to build,
no output to interpolate, and no rounding error in time to make up for. Its solver is called
directly: `sdeint` has no way to normalise between steps, and costs more to set up than a step.
"""

from collections.abc import Callable
from types import SimpleNamespace

import torch
from torch import Tensor
from torchsde._core.methods import select

from torchquantum_open.core.arguments import CPU

# The fractions of a step at which each scheme evaluates the equation.
NODES = {"euler": (0.0,), "milstein": (0.0,), "srk": (0.0, 0.25, 0.5, 1.0)}

# Takes the index of a node and the states. A diffusion has its channels on one more axis.
Field = Callable[[int, Tensor], Tensor]


class Scheme:
    """It serves one thread."""

    def __init__(self, method: str) -> None:
        self._nodes = NODES[method]
        # On the host, where reading a time does not wait for the device.
        self._ends = torch.arange(2, dtype=torch.float64, device=CPU).unbind()
        noise_type = "general" if method == "euler" else "scalar"
        self._solver = select(method, "ito")(
            sde=SimpleNamespace(sde_type="ito", noise_type=noise_type),
            bm=SimpleNamespace(levy_area_approximation="space-time", shape=(1, 1)),
            dt=1.0,
            adaptive=False,
            rtol=None,
            atol=None,
            dt_min=None,
            # Milstein's default transposes the diffusion's Jacobian, which halves its order.
            options={"grad_free": True},
        )

    def step(self, drift: Field, diffusion: Field, y: Tensor, noise: Tensor) -> Tensor:
        """Y(1) under dY = drift dt + diffusion · dW, from Y(0) = `y` of shape (..., n, m).

        `noise` stacks W(1) and, for "srk", ∫W dt, each of shape (states, channels). Only "euler"
        takes more than one channel.
        """
        start = torch.view_as_real(y.resolve_conj()).reshape(noise.shape[1], -1)
        self._solver.sde = _Equation(self._nodes, drift, diffusion, start, y)
        self._solver.bm = lambda *_, return_U=False: noise.unbind() if return_U else noise[0]
        stop, _ = self._solver.step(*self._ends, start, ())
        # The stages would keep their graph alive.
        self._solver.sde = None
        return _complex(stop, y.shape)


def _complex(real: Tensor, shape: torch.Size) -> Tensor:
    return torch.view_as_complex(real.reshape(*shape, 2))


class _Equation:
    """What torchsde's solvers call, on states of shape (states, real entries)."""

    def __init__(
        self, nodes: tuple[float, ...], drift: Field, diffusion: Field, real: Tensor, y: Tensor
    ) -> None:
        self._nodes, self._drift, self._diffusion, self._shape = nodes, drift, diffusion, y.shape
        # SRK asks for each stage several times. Tensors are hashed by identity.
        self._states = {real: y}
        self._values: dict[tuple[Field, int, Tensor], Tensor] = {}

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self._evaluate(self._drift, t, y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self._evaluate(self._diffusion, t, y)

    def prod(self, g: Tensor, noise: Tensor) -> Tensor:
        return (g * noise[:, None]).sum(-1)

    def g_prod(self, t: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        return self.prod(self.g(t, y), noise)

    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.f(t, y), self.g(t, y)

    def f_and_g_prod(self, t: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.f(t, y), self.g_prod(t, y, noise)

    def _evaluate(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        node, axes = self._nodes.index(float(t)), len(self._shape)
        if y not in self._states:
            self._states[y] = _complex(y, self._shape)
        if (key := (field, node, y)) not in self._values:
            value = torch.view_as_real(field(node, self._states[y])).movedim(-1, axes)
            self._values[key] = value.reshape(*y.shape, *value.shape[axes + 1 :])
        return self._values[key]
