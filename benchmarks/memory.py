"""The time and peak memory of one call, in a new process that is free of the peers."""

import json
import pickle
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import cloudpickle

from benchmarks import timing

# Linux only. Unlike getrusage, this does not count the peak of the parent process.
STATUS = Path("/proc/self/status")
ROOT = Path(__file__).parents[1]


class Footprint(NamedTuple):
    """Host memory in MB, or None where the system does not tell. `baseline` is after the import."""

    seconds: float
    baseline: int | None
    peak: int | None


def in_fresh_process(setting: timing.Setting, warm_up: timing.Setting | None = None) -> Footprint:
    """The peak includes building the model. A `warm_up` runs first, to load the kernels."""
    command = [sys.executable, "-m", "benchmarks.memory"]
    printed = subprocess.check_output(
        command, input=cloudpickle.dumps((setting, warm_up)), cwd=ROOT
    )
    return Footprint(*json.loads(printed))


def _peak_megabytes() -> int | None:
    if not STATUS.exists():
        return None
    return round(int(re.findall(r"VmHWM:\s*(\d+)", STATUS.read_text())[0]) * 1024 / 1e6)


if __name__ == "__main__":
    import torchquantum_open  # noqa: F401 (part of the baseline)

    baseline = _peak_megabytes()
    setting, warm_up = pickle.load(sys.stdin.buffer)
    if warm_up:
        timing.run(warm_up)
    print(json.dumps([timing.run(setting)[0], baseline, _peak_megabytes()]))
