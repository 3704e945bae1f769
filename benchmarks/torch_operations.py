"""Count the torch engine's tensor operations and host synchronisations. Prints a Markdown table.

On a GPU an operation is at least one kernel launch, and a synchronisation waits for all of them.
Uploads are small arrays sent from the host. Views launch nothing and are not counted.
The counts cover the whole call, set-up included.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchquantum_open as tq
from benchmarks.models import PROBLEMS
from benchmarks.timing import ATOL, RTOL
from benchmarks.with_ours import library

# Each row, and the fraction of its interval that is solved.
FRACTIONS = {
    "jc": 0.1,
    "kerr": 0.1,
    "ising2": 0.02,
    "ising6": 0.01,
    "optomech": 0.005,
    "ion": 0.02,
    "kerr-gradient": 0.005,
    "bell-gradient": 0.1,
}
aten = torch.ops.aten


class Operations(TorchDispatchMode):
    """Counts what reaches a kernel, the single numbers that are read, and the arrays sent."""

    launches = waits = uploads = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.overloadpacket in (aten._local_scalar_dense, aten.nonzero, aten.equal):
            self.waits += 1
        elif op.overloadpacket is aten.lift_fresh:
            self.uploads += 1
        elif not (op.is_view or op.overloadpacket is aten._unsafe_view):
            self.launches += 1
        return op(*args, **(kwargs or {}))


class Downloads(TorchFunctionMode):
    """Counts the reads of whole tensors, which on a CPU never reach the dispatcher."""

    waits = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.waits += func in (torch.Tensor.tolist, torch.Tensor.numpy)
        return func(*args, **(kwargs or {}))


def prepare(name: str, fraction: float, method: str | None) -> Callable[[], int]:
    """A call that solves the row, with its gradient if it has one, and returns the steps taken."""
    problem = PROBLEMS[name]
    given = [] if problem.parameters is None else [problem.parameters]
    parameters = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in given]
    model = problem.build(library("cpu"), *parameters)
    arguments = model.list_form(), model.psi0, problem.times(fraction), model.c_ops
    keywords = {"rtol": RTOL, "atol": ATOL, "engine": "torch", "progress_bar": False}

    def call() -> int:
        result = tq.mesolve(*arguments, e_ops=[model.observable], method=method, **keywords)
        if parameters:
            # Called directly: a mode is suspended inside whatever it sees being called.
            loss = result.expect[0][-1]
            torch.autograd.graph._engine_run_backward(
                (loss,), (torch.ones_like(loss),), False, False, (), True, True
            )
        return int(result.stats["steps"])

    return call


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(FRACTIONS))
    parser.add_argument("--method", help="the engine's default if left out")
    parser.add_argument("--fraction", type=float, help="of each interval; a short one if left out")
    options = parser.parse_args()
    prepare("ising2", 0.001, options.method)()
    counted = " | ".join(
        f"{name} | a step" for name in ("Operations", "Synchronisations", "Uploads")
    )
    print(f"| Row | Fraction | Steps | {counted} | CPU time |\n" + "| --- " * 10 + "|")
    for name in options.rows:
        fraction = options.fraction or FRACTIONS.get(name, 0.01)
        call = prepare(name, fraction, options.method)
        with Operations() as operations, Downloads() as downloads:
            steps = call()
        call, start = prepare(name, fraction, options.method), time.process_time()
        call()
        seconds = time.process_time() - start
        counts = operations.launches, operations.waits + downloads.waits, operations.uploads
        cells = " | ".join(f"{count:,} | {count / steps:.1f}" for count in counts)
        print(f"| {name} | {fraction:g} | {steps} | {cells} | {1e3 * seconds:.0f} ms |", flush=True)


if __name__ == "__main__":
    main()
