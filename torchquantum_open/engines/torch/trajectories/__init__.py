"""Trajectories that advance together as one tensor, in differentiable operations on any device.

`maps` applies sums of terms, `series` follows the linear system, and `lockstep` walks over the
times. `jumps` and `splitting` add the random events. `ito` steps by torchsde's `schemes` instead,
which see the coefficients only at `nodes`.
"""

from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.process import Diffusion, Process, Simulator
from torchquantum_open.engines.torch.trajectories.ito import ItoSimulator
from torchquantum_open.engines.torch.trajectories.jumps import JumpSimulator
from torchquantum_open.engines.torch.trajectories.schemes import NODES
from torchquantum_open.engines.torch.trajectories.splitting import SplittingSimulator

METHODS = {"jumps": ("taylor",), "diffusion": ("splitting", *NODES)}


def simulator(process: Process, settings: Settings) -> Simulator:
    if not isinstance(process, Diffusion):
        return JumpSimulator(process, settings)
    if settings.method in NODES:
        return ItoSimulator(process, settings)
    return SplittingSimulator(process, settings)
