"""An `nn.Module` that looks after its quantum objects and never drops an imaginary part."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchquantum_open.core import saved_form
from torchquantum_open.core.qobj import Qobj

__all__ = ["Module"]

Conversion = Callable[[Tensor], Tensor]
# From an object's path and the object to its replacement.
Visitor = Callable[[str, Qobj], Qobj]

_TORCH_ATTRIBUTES = frozenset(vars(nn.Module()))


class Module(nn.Module):
    """An `nn.Module` that treats `Qobj` attributes, in lists, tuples and dicts too, as its state.

    They follow `.to()` and are saved in `state_dict()`. One made straight from an `nn.Parameter`
    shows in `.parameters()`. A dtype sets only the precision, here and in all submodules: real
    tensors stay real and complex ones complex.
    """

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        # Every listing of parameters passes here, a parent's too. Looking only now also finds
        # what was appended to a list after its assignment.
        self._register_sources()
        return super().named_modules(*args, **kwargs)

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        convert = partial(_convert, fn)
        self._register_sources()
        super()._apply(convert, recurse)
        self._visit(lambda path, qobj: _converted(qobj, convert))
        self._register_sources()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._register_sources()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for path, qobj in self._qobjs().items():
            if isinstance(qobj._source, nn.Parameter):
                continue
            for ending, tensor in saved_form.save(qobj).items():
                destination[prefix + path + ending] = tensor if keep_vars else tensor.detach()

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        def restore(path: str, qobj: Qobj) -> Qobj:
            if isinstance(qobj._source, nn.Parameter):
                return qobj
            key = prefix + path
            dense = qobj._source is not None or key + saved_form.DATA in state_dict
            sparse = not dense and (qobj.issparse or key + ":values" in state_dict)
            keys = {end: key + end for end in (saved_form.SPARSE if sparse else saved_form.DENSE)}
            unexpected_keys[:] = [k for k in unexpected_keys if k not in keys.values()]
            if absent := [k for k in keys.values() if k not in state_dict]:
                missing_keys.extend(absent)
                return qobj
            saved = {ending: state_dict[k] for ending, k in keys.items()}
            try:
                return saved_form.load(qobj, saved, local_metadata.get("assign_to_params_buffers"))
            except ValueError as error:
                error_msgs.append(f"cannot load the Qobj {key}: {error}")
                return qobj

        self._register_sources()
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        self._visit(restore)

    def _visit(self, visitor: Visitor) -> None:
        attributes = vars(self)
        for name in [name for name in attributes if name not in _TORCH_ATTRIBUTES]:
            attributes[name] = _visited(attributes[name], name, visitor)

    def _qobjs(self) -> dict[str, Qobj]:
        found: dict[str, Qobj] = {}

        def note(path: str, qobj: Qobj) -> Qobj:
            if found.setdefault(path, qobj) is not qobj:
                raise ValueError(f"two Qobjs would both be saved as {path}; rename one dict key")
            return qobj

        self._visit(note)
        return found

    def _register_sources(self) -> None:
        """List exactly the parameters that the quantum objects now read from."""
        qobjs = {path: q for path, q in self._qobjs().items() if q._source is not None}
        if qobjs and not isinstance(self._parameters, _LinkedParameters):
            self._parameters = _LinkedParameters(self._parameters)
        if isinstance(self._parameters, _LinkedParameters):
            self._parameters.link(qobjs)


class _LinkedParameters(dict):
    """A module's parameters. When torch replaces one, the objects that read from it follow.

    Torch does that in `functional_call`, in `load_state_dict(assign=True)` and in some moves.
    """

    readers: Mapping[str, list[Qobj]] = MappingProxyType({})

    def link(self, qobjs: Mapping[str, Qobj]) -> None:
        """Tie each object to its source, which is added under the object's path if it is new."""
        added = {name: held for name, held in self.items() if name.endswith(saved_form.DATA)}
        names = {id(held): name for name, held in self.items() if name not in added}
        wanted: dict[str, Any] = {}
        readers: dict[str, list[Qobj]] = {}
        for path, qobj in qobjs.items():
            source, name = qobj._source, path + saved_form.DATA
            # `functional_call` may have put a plain tensor in a parameter's place.
            if isinstance(source, nn.Parameter) or source is added.get(name) or id(source) in names:
                name = names.setdefault(id(source), name)
                if name in added or name not in self:
                    wanted.setdefault(name, source)
                readers.setdefault(name, []).append(qobj)
        # Another thread may be listing the parameters, so they are left alone if they are right.
        if list(wanted) != list(added) or any(wanted[name] is not added[name] for name in added):
            for name in added:
                del self[name]
            self.update(wanted)
        self.readers = readers

    def __setitem__(self, name: str, tensor: Any) -> None:
        old = self.get(name)
        super().__setitem__(name, tensor)
        if old is not None and tensor is not None and old.shape == tensor.shape:
            for reader in self.readers.get(name, ()):
                reader._held = reader._with_source(tensor)._held


def _visited(value: Any, path: str, visitor: Visitor) -> Any:
    """`value` with its quantum objects replaced. A container is copied only if an item changes."""
    if isinstance(value, Qobj):
        return visitor(path, value)
    if not isinstance(value, list | tuple | dict):
        return value
    changes = {}
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, Qobj | list | tuple | dict):
            # To torch, a dot would mean a submodule.
            new = _visited(item, f"{path}[{key}]".replace(".", "_"), visitor)
            if new is not item:
                changes[key] = new
    if not changes:
        return value
    result = list(value) if isinstance(value, tuple) else copy(value)
    for key, new in changes.items():
        result[key] = new
    return getattr(value, "_make", type(value))(result) if isinstance(value, tuple) else result


def _converted(qobj: Qobj, convert: Conversion) -> Qobj:
    if qobj._source is None:
        matrix = qobj._matrix
        return Qobj._wrap(matrix.with_values(convert(matrix.values)), qobj._dims)
    probe = convert(torch.empty(0, dtype=qobj.dtype, device=qobj.device))
    return qobj.to(dtype=probe.dtype, device=None if probe.device == qobj.device else probe.device)


def _convert(fn: Conversion, tensor: Tensor) -> Tensor:
    """`fn(tensor)`, except that a dtype sets the precision only: real stays real, complex too."""
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return fn(tensor)
    real = tensor.dtype.to_real()
    probe = fn(torch.empty(0, dtype=real, device=tensor.device))
    if probe.dtype != real:
        precision = probe.dtype.to_real()
        if tensor.is_complex():
            precision = torch.complex128 if precision == torch.float64 else torch.complex64
        return tensor.to(probe.device, precision)
    if not tensor.is_complex():
        return fn(tensor)
    parts = torch.view_as_real(tensor.resolve_conj())
    converted = fn(parts)
    return tensor if converted is parts else torch.view_as_complex(converted)
