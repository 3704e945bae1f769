"""Whole trajectories inside kernels.

`model` is a process as the kernels see it, `series` exponentiates its constant operators, and
`passage` follows its linear system. `jumps` and `diffusion` add the random events, and
`simulators` calls them.
"""

from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.native.trajectories.simulators import (
    DiffusionSimulator,
    JumpSimulator,
)
from torchquantum_open.engines.process import Diffusion, Process, Simulator

METHODS = {"jumps": ("taylor",), "diffusion": ("splitting",)}


def simulator(process: Process, settings: Settings) -> Simulator:
    """The process's tensors must be plain."""
    if isinstance(process, Diffusion):
        return DiffusionSimulator(process, settings)
    return JumpSimulator(process, settings)
