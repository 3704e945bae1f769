"""The public interface as text. `python -m tests.public_api` rewrites the snapshot."""

import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import ModuleType
from typing import get_args, get_origin, get_type_hints, is_typeddict

import torchquantum_open as tq

SNAPSHOT = Path(__file__).with_name("public_api.txt")


def exported():
    """Each public name and its object. Subpackages are not public; `gates` is."""
    found = {name: getattr(tq, name) for name in dir(tq) if not name.startswith("_")}
    found = {name: item for name, item in found.items() if not isinstance(item, ModuleType)}
    gates = [name for name in dir(tq.gates) if not name.startswith("_")]
    return found | {f"gates.{name}": getattr(tq.gates, name) for name in gates}


def members(cls):
    """What a class has from this package: methods, properties, fields and operators."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("torchquantum_open"):
            for name, item in vars(base).items():
                is_operator = name.startswith("__") and inspect.isfunction(item)
                if (is_operator or not name.startswith("_")) and name not in _PLUMBING:
                    found[name] = item
    if is_dataclass(cls):
        found |= {field.name: None for field in fields(cls) if not field.name.startswith("_")}
    return found


# Python's and torch's own, and not part of what we promise.
_PLUMBING = (
    *("__init__", "__new__", "__post_init__", "__setattr__", "__delattr__", "__replace__"),
    *("__getnewargs__", "__getstate__", "__setstate__", "__repr__", "named_modules"),
)


def signature(function):
    """Without annotations or private arguments, and with typed `**keywords` spelt out."""
    own = inspect.signature(function)
    kept = [p for name, p in own.parameters.items() if not name.startswith("_")]
    bare = own.replace(
        parameters=[p.replace(annotation=p.empty) for p in kept], return_annotation=own.empty
    )
    text = re.sub(r" at 0x\w+", "", str(bare))
    for parameter in kept:
        if parameter.kind is parameter.VAR_KEYWORD and get_origin(parameter.annotation):
            (keywords,) = get_args(parameter.annotation)
            if is_typeddict(keywords):
                text += f" keywords: {', '.join(sorted(get_type_hints(keywords)))}"
    return text


def lines():
    found = []
    for name, item in exported().items():
        found.append(name + signature(item))
        for key, member in members(item).items() if inspect.isclass(item) else ():
            is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            found.append(f"{name}.{key}{signature(getattr(item, key)) if is_method else ''}")
    return sorted(found)


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(lines()) + "\n", "utf-8")
