"""The versions and hardware to quote in a bug report or beside a timing."""

import os
import platform
from importlib import metadata
from pathlib import Path

import torch

__all__ = ["about", "versioninfo"]

_DEPENDENCIES = ("torch", "torchdiffeq", "torchsde", "numpy", "scipy", "numba", "tqdm")


def versioninfo() -> None:
    """Print the versions of this package and its dependencies, and the hardware that torch sees."""
    # Not at the top: the package imports this module.
    from torchquantum_open import __version__

    gpus = [torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count())]
    facts = {
        "torchquantum_open": __version__,
        "Python": platform.python_version(),
        **{name: _installed_version(name) for name in _DEPENDENCIES},
        "Platform": platform.platform(),
        "CPU": f"{_processor()}, {os.cpu_count()} logical cores",
        "Torch threads": torch.get_num_threads(),
        "CUDA devices": ", ".join(gpus) or "none",
    }
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:<{width}}  {value}")


about = versioninfo


def _installed_version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _processor() -> str:
    # On Linux, `platform.processor` gives at most the architecture.
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
