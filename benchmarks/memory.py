"""Print the peak memory, in MB, of a process that builds and solves one trajectory problem."""

import re
import subprocess
import sys
from pathlib import Path

from benchmarks import timing, with_ours
from benchmarks.models import PROBLEMS

# Linux only. Unlike getrusage, this does not count the peak of the parent process.
STATUS = Path("/proc/self/status")


def peak_megabytes(name: str, device: str) -> int | None:
    """Measured in a new process, free of the peers. None where the system does not tell."""
    if not STATUS.exists():
        return None
    command = [sys.executable, "-m", "benchmarks.memory", name, device]
    return int(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


if __name__ == "__main__":
    name, device = sys.argv[1:]
    timing.run(with_ours.trajectories(PROBLEMS[name], "auto", device))
    print(round(int(re.findall(r"VmHWM:\s*(\d+)", STATUS.read_text())[0]) * 1024 / 1e6))
