"""The arguments that choose an algorithm, and the choice where they leave it open."""

from collections.abc import Callable, Collection, Mapping
from math import prod
from typing import Any

from torchquantum_open.analysis.linear.inverses import Inverse, dense_lu, iterative, sparse_lu
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.analysis.steady.generator import Generator, bandwidth

# Each of QuTiP's linear solvers, and ours of the same kind.
_SOLVERS = {
    **dict.fromkeys(("solve", "lstsq"), "solve"),
    **dict.fromkeys(("spsolve", "mkl_spsolve"), "spsolve"),
    **dict.fromkeys(("gmres", "lgmres", "bicgstab"), "gmres"),
}
# In unknowns: up to where a dense LU is quickest, and a sparse LU still ends if GMRES stalls.
_DENSE_SIZE, _FALLBACK_SIZE = 256, 20_000
# Operators this narrow, such as those of one mode, leave a sparse LU little to fill in.
_NARROW = 4


def read_method(method: Any, methods: Collection[str], solver: Any, sparse: Any) -> tuple[str, str]:
    """The method and the solver, which is "direct" for either LU and "auto" if left open.

    QuTiP's older names join the two, as in "iterative-gmres".
    """
    if isinstance(method, str) and "-" in method:
        if solver is not None:
            raise ValueError(f"method={method!r} names a solver already; leave solver out")
        method, solver = method.split("-", 1)
    if not isinstance(method, str) or method not in methods:
        raise ValueError(f"method must be one of {', '.join(map(repr, methods))}, got {method!r}")
    if solver not in (None, *_SOLVERS):
        raise ValueError(
            f"solver must be None or one of {', '.join(map(repr, _SOLVERS))}, got {solver!r}"
        )
    return method, _solver(method, _SOLVERS.get(solver), sparse)


def _solver(method: str, solver: str | None, sparse: Any) -> str:
    if sparse not in (None, True, False):
        raise TypeError(f"sparse must be True, False or None, got {sparse!r}")
    if method == "iterative" and solver not in (None, "gmres"):
        raise ValueError(f"method='iterative' runs GMRES, but solver={solver!r}; leave one out")
    solver = "gmres" if method == "iterative" else solver
    if sparse is None:
        return solver or ("direct" if method == "direct" else "auto")
    if solver is not None and sparse == (solver == "solve"):
        raise ValueError(f"sparse={sparse} contradicts the solver {solver!r}; leave sparse out")
    return solver or ("spsolve" if sparse else "solve")


def refuse_options(function: str, options: Mapping[str, Any]) -> None:
    for name in options:
        raise TypeError(
            f"{function}() does not support the keyword {name!r}; leave it out, as tolerances, "
            "orderings and preconditioners are automatic"
        )


def choose_inverse(
    solver: str,
    M: KroneckerSum,
    generator: Generator,
    preconditioner: Callable[[tuple[int, ...]], Inverse],
) -> tuple[Inverse, bool]:
    """The inverse of M, and whether it rests on an iteration alone."""
    automatic, on_host = solver == "auto", M.device.type == "cpu"
    if solver in ("auto", "direct"):
        if M.size <= _DENSE_SIZE and prod(M.batch_shape) * M.size**2 <= 1 << 26:
            solver = "solve"
        elif not automatic:
            solver = "solve" if 8 * M.entries > M.size**2 else "spsolve"
        elif on_host and _fills_little(M, generator):
            solver = "spsolve"
        else:
            solver = "gmres"
    if solver != "gmres":
        return (dense_lu if solver == "solve" else sparse_lu)(M), False
    fallback = automatic and M.size <= _FALLBACK_SIZE and M.entries <= 1 << 25
    return iterative(M, preconditioner, fallback), not fallback


def _fills_little(M: KroneckerSum, generator: Generator) -> bool:
    n = generator.levels
    if M.size > n * n:  # Harmonics add a dimension to the lattice of unknowns.
        return M.size <= 2000
    return bandwidth(generator.L.plain(), n) <= _NARROW
