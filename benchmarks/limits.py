"""The kernels' arithmetic and memory traffic on one core, beside what that core can do.

Work is counted from the stencil's runs and the passes that the method makes for each term of its
series. What is done once in a step or for an output is left out, so the rates are lower bounds.
"""

import argparse
import platform
import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import torchquantum_open as tq
from benchmarks import assembly, peaks, with_ours
from benchmarks.models import PROBLEMS
from benchmarks.report import duration, table_line
from benchmarks.timing import ATOL, RTOL
from torchquantum_open.engines.native import chebyshev, forward, stencil
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.workspace import MAX_ORDER

ROWS = ("kerr", "ising8", "lattice")
KERNELS = {"taylor": (forward, "step_to"), "chebyshev": (chebyshev, "_advance")}
SIZES = (16 << 10, 256 << 10, 4 << 20, 512 << 20)


class Passes(NamedTuple):
    """What a term takes for each real unknown besides the product, and the vectors in use."""

    flops: float
    loads: float
    stores: float
    vectors: int


PASSES = {
    # The recurrence, and a quarter of the pass that adds four terms to the sum.
    "chebyshev": Passes(flops=4 + 2, loads=3 + 1.25, stores=1 + 0.25, vectors=6),
    # The measure of the term, and its share of Horner's rule.
    "taylor": Passes(flops=1 + 2, loads=2 + 1, stores=0, vectors=MAX_ORDER + 3),
}


class Work(NamedTuple):
    """Of one term; all but `flops` are bytes."""

    flops: float
    loaded: float
    stored: float
    working_set: int


@dataclass(frozen=True)
class Visit:
    """A solve's stay in the kernel of its method."""

    method: str
    generator: Generator
    seconds: float
    terms: int = 0


def count(generator: Generator, passes: Passes) -> Work:
    size, planes = generator.size, generator.size // generator.plane
    entries = generator.stencil.runs
    runs = entries[entries != 0]
    distinct_weights = len(np.unique(stencil.weights_of.py_func(runs)))
    # A Hermitian state has one plane, and its reflection makes the other.
    reflected, mirror = size * (planes == 1), sum(part.nbytes for part in generator.mirror)
    loose = planes * len(generator.loose.weights)
    indices = entries.nbytes + 2 * generator.loose.weights.nbytes + (mirror if reflected else 0)
    operands = WIDTH * (1 + planes) * len(runs) + 2 * loose
    return Work(
        flops=2 * (WIDTH * planes * len(runs) + loose) + (1 + passes.flops) * size,
        loaded=indices + 8 * (operands + reflected + passes.loads * size),
        stored=8 * (loose + reflected + (1 + passes.stores) * size),
        working_set=indices + 8 * (WIDTH * distinct_weights + reflected + passes.vectors * size),
    )


def visit(name: str) -> Visit:
    """Solve a row, with a clock around the kernels."""
    model, times = PROBLEMS[name].build(with_ours.library("cpu")), PROBLEMS[name].times()
    solve = partial(tq.mesolve, model.H, c_ops=model.c_ops, e_ops=model.e_ops)
    if PROBLEMS[name].ntraj:
        # Trajectories do not count their terms. These are the steps that they take between jumps.
        H = model.H - 0.5j * sum(c.dag() @ c for c in model.c_ops)
        solve, times = partial(tq.sesolve, H, method="taylor"), times[[0, -1]] / 10
    visits = []

    def timed(method: str, kernel: Any, generator: Generator, *arguments: Any) -> None:
        start = perf_counter()
        kernel(generator, *arguments)
        visits.append(Visit(method, generator, perf_counter() - start))

    with ExitStack() as stack:
        for method, (module, kernel) in KERNELS.items():
            clocked = partial(timed, method, getattr(module, kernel))
            stack.enter_context(patch.object(module, kernel, clocked))
        stats = solve(model.psi0, times, rtol=RTOL, atol=ATOL, progress_bar=False).stats
    if {visit.method for visit in visits} != {stats["method"]}:
        raise RuntimeError(f"{name} ran by {stats['method']}, for which there are no counts")
    return replace(visits[0], seconds=sum(v.seconds for v in visits), terms=stats["evaluations"])


def print_rates(visits: dict[str, Visit]) -> None:
    peak_flops, bandwidths = peaks.flops_per_second(), [*map(peaks.bytes_per_second, SIZES)]
    header = "Row", "Method", "Terms", "In the kernel", "GFLOP/s", "Working set", "Stores, GB/s"
    header += "Loads, GB/s", "Peak loads at that size, GB/s"
    print(table_line(*header), table_line(*["---"] * len(header)), sep="\n")
    for name, stay in visits.items():
        work = count(stay.generator, PASSES[stay.method])
        flops, loaded, stored = (amount * stay.terms / stay.seconds for amount in work[:3])
        cells = (
            f"{stay.terms:,}",
            duration(stay.seconds),
            f"{flops / 1e9:.1f} ({flops / peak_flops:.0%} of peak)",
            _size(work.working_set),
            f"{stored / 1e9:.1f}",
            f"{loaded / 1e9:.1f} ({loaded / bandwidths[0]:.0%} of L1's peak)",
            f"{peaks.bytes_per_second(work.working_set) / 1e9:.1f}",
        )
        print(table_line(name, stay.method, *cells))
    loads = (f"{b / 1e9:.0f} GB/s over {_size(s)}" for b, s in zip(bandwidths, SIZES, strict=True))
    print(f"\nOne core peaks at {peak_flops / 1e9:.1f} GFLOP/s, and loads {', '.join(loads)}.")
    print("Loads are those of the instructions: most weights and neighbours come from L1 or L2.")
    print("lattice is the evolution between jumps, to t = 1.\n")


def print_assembly(visits: list[Visit]) -> bool:
    """True if the stencil's products use packed FMA, and have no loop that is narrower."""
    print(table_line("Inner loops of", *assembly.KINDS), table_line(*["---"] * 4), sep="\n")
    texts = [assembly.of_kernel(getattr(*KERNELS[name])) for name in {v.method for v in visits}]
    # Kernels inline the products among their other loops, so these are also compiled alone.
    arguments = visits[0].generator.stencil, 0, np.zeros(1), 0, 0, 0, 1.0, 0, 0
    texts += [
        assembly.of_kernel(f, *arguments) for f in (stencil.apply_hermitian, stencil.apply_complex)
    ]
    counts = {name: kinds for text in texts for name, kinds in assembly.census(text).items()}
    for name, kinds in sorted(counts.items()):
        print(table_line(f"`{name}`", *(str(kinds[kind]) for kind in assembly.KINDS)))
    products = [kinds for name, kinds in counts.items() if name.startswith("stencil.apply")]
    packed = bool(products) and all(
        k[assembly.PACKED_FMA] and not k[assembly.NARROW] for k in products
    )
    bits = 512 if any("%zmm" in text for text in texts) else 256
    print(f"\nThe stencil's products are {'' if packed else 'NOT '}packed FMA on {bits} bits.")
    print(
        "A function's loops include those it inlines, such as scalar ones for outputs and weights."
    )
    return packed


def _size(amount: int) -> str:
    return f"{amount / 2**10:.0f} KiB" if amount < 2**20 else f"{amount / 2**20:.3g} MiB"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.limits", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    names = parser.parse_args().rows or ROWS
    if not set(names) <= set(ROWS):
        parser.error(f"the rows are {', '.join(ROWS)}")
    torch.set_num_threads(1)
    # The first solve loads the kernel, so it is never the quickest.
    visits = {name: min((visit(name) for _ in range(3)), key=lambda v: v.seconds) for name in names}
    print_rates(visits)
    if platform.machine().lower() not in ("x86_64", "amd64"):
        print("The assembly is checked only on x86.")
    elif not print_assembly(list(visits.values())):
        sys.exit(1)


if __name__ == "__main__":
    main()
