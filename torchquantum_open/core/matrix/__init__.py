"""Dense and sparse matrices with batch axes, made of differentiable tensor operations."""

from torchquantum_open.core.matrix.algebra import add as add
from torchquantum_open.core.matrix.algebra import identity as identity
from torchquantum_open.core.matrix.algebra import kron as kron
from torchquantum_open.core.matrix.algebra import matmul as matmul
from torchquantum_open.core.matrix.pattern import Pattern as Pattern
from torchquantum_open.core.matrix.storage import Dense as Dense
from torchquantum_open.core.matrix.storage import Matrix as Matrix
from torchquantum_open.core.matrix.storage import Sparse as Sparse
