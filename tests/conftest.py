import signal
from functools import partial, wraps
from types import FunctionType

import pytest
import torch

import torchquantum_open as tq

BACKENDS = [("native", "cpu"), ("torch", "cpu")]
if torch.cuda.is_available():
    BACKENDS.append(("torch", "cuda"))


def moved(value, device):
    """`value` with every operator, tensor and module in it on `device`."""
    if isinstance(value, tq.Qobj | torch.Tensor | torch.nn.Module):
        return value.to(device)
    if hasattr(value, "data_as"):
        return tq.Qobj(value, device=device)
    if isinstance(value, FunctionType):
        # It closes over objects on the CPU, so it computes there.
        return wraps(value)(
            lambda *a, **k: moved(value(*moved(a, "cpu"), **moved(k, "cpu")), device)
        )
    if isinstance(value, list | tuple):
        return type(value)(moved(item, device) for item in value)
    if isinstance(value, dict):
        return {key: moved(item, device) for key, item in value.items()}
    return value


class Backend:
    """The solvers on one engine and device, with results brought back to the CPU."""

    def __init__(self, engine, device):
        self.engine, self.device = engine, device

    def __getattr__(self, name):
        if not name.endswith("solve"):
            raise AttributeError(name)
        return partial(self.solve, getattr(tq, name))

    def solve(self, solver, *arguments, **keywords):
        if self.device == "cpu":
            return solver(*arguments, engine=self.engine, **keywords)
        result = solver(
            *moved(arguments, self.device), engine=self.engine, **moved(keywords, self.device)
        )
        result.times, result.state_times = result.times.cpu(), result.state_times.cpu()
        result.expect[:] = [values.cpu() for values in result.expect]
        result.states, result.final_state = moved([result.states, result.final_state], "cpu")
        return result


@pytest.fixture(scope="session", params=BACKENDS, ids="-".join)
def backend(request):
    return Backend(*request.param)


@pytest.fixture(scope="session", autouse=True)
def _hear_ctrl_c():
    """A run in the background of a shell inherits an ignored SIGINT, which would hang tests."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
