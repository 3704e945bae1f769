"""Trajectories that advance together as one tensor, in differentiable operations on any device.

`maps` applies sums of terms, `series` follows the linear system, and `lockstep` walks over the
times. `jumps` and `splitting` add the random events.
"""

from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.process import Diffusion, Process, Simulator
from torchquantum_open.engines.torch.trajectories.jumps import JumpSimulator
from torchquantum_open.engines.torch.trajectories.splitting import SplittingSimulator

METHODS = {"jumps": ("taylor",), "diffusion": ("splitting",)}


def simulator(process: Process, settings: Settings) -> Simulator:
    if isinstance(process, Diffusion):
        return SplittingSimulator(process, settings)
    return JumpSimulator(process, settings)
