"""Every form of time-dependent coefficient, and its conversion to a table of polynomial pieces."""

from torchquantum_open.core.coefficients.base import Coefficient as Coefficient
from torchquantum_open.core.coefficients.forms import as_coefficient as as_coefficient
from torchquantum_open.core.coefficients.piecewise import CubicSpline, PiecewiseConstant
from torchquantum_open.core.coefficients.piecewise import Piecewise as Piecewise
from torchquantum_open.core.coefficients.tabulation import tabulate as tabulate

__all__ = ["CubicSpline", "PiecewiseConstant"]
