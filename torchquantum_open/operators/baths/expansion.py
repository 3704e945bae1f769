"""A bath's exponents at one moment: as arrays for the solver, and one by one for the user."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchquantum_open.core.errors import warn
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array

_KINDS = {kind: kind for kind in ("R", "I", "RI", "+", "-")}


@dataclass(frozen=True, eq=False)
class BathExponent:
    """One term c·exp(−vk·t) of a correlation function, with QuTiP's attributes.

    Attributes:
        type: "R" for c = ck, "I" for c = i·ck, "RI" for c = ck + i·ck2; "+" or "-" for fermions.
        dim: 2 for a fermionic exponent, which is excited at most once; else None.
        sigma_bar_k_offset: where a fermionic exponent's partner of the other sign is, from here.
    """

    types: ClassVar[Any] = StrEnum("types", _KINDS, qualname="BathExponent.types")  # type: ignore[misc]

    type: str
    dim: int | None
    Q: Qobj
    ck: Tensor
    vk: Tensor
    ck2: Tensor | None
    sigma_bar_k_offset: int | None
    tag: Any

    @property
    def fermionic(self) -> bool:
        """Whether the term is of a fermionic bath."""
        return self.type in ("+", "-")

    @property
    def coefficient(self) -> Tensor:
        """c, the factor of exp(−vk·t)."""
        if self.ck2 is not None:
            return self.ck + 1j * self.ck2
        return 1j * self.ck if self.type == "I" else self.ck

    @property
    def exponent(self) -> Tensor:
        """The rate vk."""
        return self.vk

    def detach(self) -> "BathExponent":
        """The same term without history."""
        ck2 = None if self.ck2 is None else self.ck2.detach()
        return replace(self, Q=self.Q.detach(), ck=self.ck.detach(), vk=self.vk.detach(), ck2=ck2)


class Expansion(NamedTuple):
    """The tensors are complex128, all of the shape (*batch, exponents).

    Attributes:
        kinds: each exponent's type. Fermionic ones come in pairs, "+" and then "-".
        first: the coefficients of the real part of C(t), or those of C⁺(t) and C⁻(t).
        second: the coefficients of its imaginary part, or the conjugate of each partner's.
        too_short: whether `Nk` is so low that the exponents are not even roughly right.
    """

    Q: Qobj
    tag: Any
    kinds: tuple[str, ...]
    first: Tensor
    second: Tensor
    rates: Tensor
    too_short: bool = False

    def warn_if_too_short(self, name: str) -> None:
        if self.too_short:
            warn(
                f"Nk is too low for the temperature of {name}: its thermal terms do not reach its "
                "width, so results may be far off, even with a terminator. Raise Nk; a Padé bath "
                "needs fewest"
            )

    @property
    def fermionic(self) -> bool:
        return self.kinds[0] == "+"

    def exponents(self) -> list[BathExponent]:
        columns = (values.unbind(-1) for values in (self.first, self.second, self.rates))
        return [
            BathExponent(
                type=BathExponent.types[kind],
                dim=2 if self.fermionic else None,
                Q=self.Q,
                ck=second if kind == "I" else first,
                vk=rate,
                ck2=second if kind == "RI" else None,
                sigma_bar_k_offset={"+": 1, "-": -1}.get(kind),
                tag=self.tag,
            )
            for kind, first, second, rate in zip(self.kinds, *columns, strict=True)
        ]


def with_room(values: Tensor, argument: Tensor) -> Tensor:
    """`values` of the shape (*batch, exponents), with room for the argument's axes in between."""
    return values[(..., *[None] * argument.ndim, slice(None))]


def spectrum_of(coefficients: Tensor, rates: Tensor, w: Tensor) -> Tensor:
    """∫ C(t) exp(iwt) dt, for C(t) = Σ c·exp(−νt) = C(−t)*."""
    if not host_array(rates).real.all():
        raise ValueError(
            "an exponent that does not decay has no finite power spectrum; give each rate vk a "
            "positive real part"
        )
    return 2 * (with_room(coefficients, w) / (with_room(rates, w) - 1j * w[..., None])).real.sum(-1)
