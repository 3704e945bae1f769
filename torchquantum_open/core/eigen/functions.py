"""The eigenvalue methods of `Qobj` as free functions, under QuTiP's and Julia's names."""

from typing import Any

from torch import Tensor

from torchquantum_open.core.qobj import Qobj, as_qobj

__all__ = ["eigen", "eigenenergies", "eigenstates", "eigsolve", "eigvals", "groundstate"]


def eigenenergies(Q: Qobj, *arguments: Any, **keywords: Any) -> Tensor:
    """The λ of Q v = λ v. The arguments are those of `Qobj.eigenenergies`."""
    return as_qobj(Q, "Q").eigenenergies(*arguments, **keywords)


def eigenstates(Q: Qobj, *arguments: Any, **keywords: Any) -> tuple[Tensor, Any]:
    """The λ and the v of Q v = λ v. The arguments are those of `Qobj.eigenstates`."""
    return as_qobj(Q, "Q").eigenstates(*arguments, **keywords)


def groundstate(Q: Qobj, *arguments: Any, **keywords: Any) -> tuple[Tensor, Qobj]:
    """The lowest eigenvalue and its vector. The arguments are those of `Qobj.groundstate`."""
    return as_qobj(Q, "Q").groundstate(*arguments, **keywords)


eigvals = eigenenergies
eigen = eigsolve = eigenstates
