"""The engine built on torchdiffeq and plain tensor operations. It runs on any device.

`condense` rewrites a system into its cheapest form and `generator` evaluates it. `pieces` cuts time
where the coefficients change polynomial, `control` judges each step, and `stepper` crosses the
pieces. `forward` reports on the way, `replay` makes that differentiable, and `adjoint` goes back.
"""

from torchquantum_open.engines.torch.adjoint import record as record
from torchquantum_open.engines.torch.forward import integrate as integrate
from torchquantum_open.engines.torch.methods import METHODS as METHODS
