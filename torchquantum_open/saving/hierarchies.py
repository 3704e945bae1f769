"""The kinds for the hierarchical equations of motion."""

from types import NoneType
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators.baths.expansion import BathExponent
from torchquantum_open.saving.results import read_common, write_common
from torchquantum_open.saving.tree import Fields, Kind, Node, Writer, brief, of_type, on_host
from torchquantum_open.solvers.heom.labels import HierarchyADOs, count_labels
from torchquantum_open.solvers.heom.state import HEOMResult, HierarchyADOsState, as_operators

_TYPES = ("R", "I", "RI", "+", "-")
_PARTNERS = {"+": 1, "-": -1}


class _Hierarchy(NamedTuple):
    """What the states of one solve have in common."""

    ados: HierarchyADOs
    log_scales: np.ndarray

    @property
    def space(self) -> Dims:
        return self.ados.exponents[0].Q._dims


def _write_exponent(writer: Writer, exponent: BathExponent) -> Node:
    return writer.fields(
        type=str(exponent.type),
        Q=exponent.Q,
        ck=on_host(exponent.ck),
        ck2=None if exponent.ck2 is None else on_host(exponent.ck2),
        vk=on_host(exponent.vk),
        tag=exponent.tag,
    )


def _read_exponent(fields: Fields) -> BathExponent:
    if (kind := fields.raw("type", str)) not in _TYPES:
        raise ValueError(f"type must be one of {_TYPES}, got {brief(kind)}")
    if fields.has("ck2") != (kind == "RI"):
        raise ValueError("exponents of the type 'RI' have ck2, and no others")
    ck = fields.tensor("ck", (...,), "complex")
    return BathExponent(
        type=BathExponent.types[kind],
        dim=2 if kind in _PARTNERS else None,
        Q=fields.value("Q", Qobj),
        ck=ck,
        vk=fields.tensor("vk", tuple(ck.shape), "complex"),
        ck2=fields.tensor("ck2", tuple(ck.shape), "complex") if kind == "RI" else None,
        sigma_bar_k_offset=_PARTNERS.get(kind),
        tag=fields.value("tag"),
    )


def _write_hierarchy(writer: Writer, hierarchy: _Hierarchy) -> Node:
    ados = hierarchy.ados
    return writer.fields(
        exponents=ados.exponents,
        max_depth=ados.max_depth,
        labels=ados.counts.T,
        log_scales=hierarchy.log_scales,
    )


def _read_hierarchy(fields: Fields) -> _Hierarchy:
    exponents, depth = fields.listed("exponents", BathExponent), fields.integer("max_depth")
    spaces = {side for exponent in exponents for side in exponent.Q._dims[:2]}
    if len(spaces) != 1 or not exponents[0].Q.isoper:
        raise ValueError("there must be exponents, and every Q must be an operator on one space")
    labels = fields.array("labels", (None, len(exponents)), "int32")
    fermions = sum(exponent.fermionic for exponent in exponents)
    bosons = len(exponents) - fermions
    # The cheap bounds come first, since the exact count of a vast hierarchy is slow.
    fewest = 1 + len(exponents) * (depth > 0) + max(0, depth - 1) * (bosons > 0)
    if len(labels) < fewest or len(labels) != count_labels(bosons, fermions, depth):
        raise ValueError(f"these exponents do not have {len(labels)} labels at max_depth={depth}")
    ados = HierarchyADOs(exponents, depth)
    if not np.array_equal(ados.counts.T, labels):
        raise ValueError("labels must be all those of the hierarchy, in lexicographic order")
    return _Hierarchy(ados, fields.array("log_scales", (..., len(labels)), "float64"))


def _write_state(writer: Writer, state: HierarchyADOsState) -> Node:
    # A detached state has its own exponents, but still the same arrays.
    key = id(state._ados.counts), id(state._log_scales)
    return writer.fields(
        hierarchy=writer.share(key, _Hierarchy(state._ados, state._log_scales)),
        values=on_host(as_operators(state._y, state._space)),
    )


def _read_state(fields: Fields) -> HierarchyADOsState:
    shared = fields.reader.shared
    found = shared[fields.integer("hierarchy", 0, len(shared) - 1)]
    hierarchy: _Hierarchy = of_type(found, "hierarchy", _Hierarchy)
    ados, scales = hierarchy
    values = fields.tensor("values", (..., len(ados), *hierarchy.space.shape), "complex")
    if np.broadcast_shapes(scales.shape, values.shape[:-2]) != values.shape[:-2]:
        raise ValueError(f"values of shape {values.shape} do not fit log_scales of {scales.shape}")
    return HierarchyADOsState(values.mT.flatten(-2), scales, ados, hierarchy.space)


def _write_result(writer: Writer, result: HEOMResult) -> Node:
    own = writer.fields(ado_states=result.ado_states, final_ado_state=result.final_ado_state)
    return write_common(writer, result, own) | own


def _read_result(fields: Fields) -> HEOMResult:
    common, states = read_common(fields), fields.listed("ado_states", HierarchyADOsState)
    if len(states) not in (0, count := len(common["state_times"])):
        raise ValueError(f"there are {len(states)} ado_states for {count} state_times")
    final = fields.value("final_ado_state", HierarchyADOsState, NoneType)
    return HEOMResult(**common, ado_states=states, final_ado_state=final)


KINDS = (
    Kind("exponent", (BathExponent,), _write_exponent, _read_exponent),
    Kind("hierarchy", (_Hierarchy,), _write_hierarchy, _read_hierarchy),
    Kind("ado_state", (HierarchyADOsState,), _write_state, _read_state),
    Kind("heom_result", (HEOMResult,), _write_result, _read_result),
)
