"""The time to import this library and to reach a first result, with and without cached kernels."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.memory import ROOT
from benchmarks.report import duration, table_line

REPEATS = 5
# It imports nothing else before the clock starts. Models are built on the clock, as a user's are.
SCRIPT = """
from time import perf_counter
marks = [perf_counter()]
import torch
marks.append(perf_counter())
import torchquantum_open as tq
marks.append(perf_counter())
a, vacuum, times = tq.destroy(50), tq.basis(50, 0), torch.linspace(0, 10, 100)
H = 0.1 * a.dag() * a + 0.025 * a.dag() ** 2 * a**2 + 2 * (a + a.dag())
for solve in (tq.mesolve, tq.mcsolve):
    keywords = {"ntraj": 10, "seed": 0} if solve is tq.mcsolve else {}
    solve(H, vacuum, times, [a], e_ops=[a.dag() * a], progress_bar=False, **keywords)
    marks.append(perf_counter())
print([after - before for before, after in zip(marks, marks[1:])])
"""
STAGES = (
    "`import torch`",
    "Then `import torchquantum_open`",
    "Then a Kerr cavity and its first `mesolve`",
    "Then its first `mcsolve`",
)


def stages(cache: str) -> list[float]:
    """The seconds of each stage, in a new process that keeps its kernels in the folder `cache`."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, cwd=ROOT)
    )


def main() -> None:
    # As pip does on installing; a checkout may have no bytecode.
    compileall.compile_dir(ROOT / "torchquantum_open", quiet=1)
    with tempfile.TemporaryDirectory() as cache:
        compiling = stages(cache)
        cached = [stages(cache) for _ in range(REPEATS)]
    print(table_line("Stage", f"Cached kernels (median of {REPEATS})", "Empty cache"))
    print(table_line(*["---"] * 3))
    for stage, first, *later in zip(STAGES, compiling, *cached, strict=True):
        print(table_line(stage, duration(statistics.median(later)), duration(first)))


if __name__ == "__main__":
    main()
