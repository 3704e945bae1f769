"""Submodules that may turn out to be ancestors, as the owner of `self.pulse` does."""

from typing import Any

from torch import nn


class Children(dict):
    """A module's submodules, of which torch's traversals skip those that contain the module.

    This is decided at each traversal: when a coefficient is made, nothing holds it yet.
    """

    def items(self) -> Any:
        return [(name, child) for name, child in super().items() if not self._lies_within(child)]

    def values(self) -> Any:
        return [child for _, child in self.items()]

    def __reduce__(self) -> Any:
        # A copy needs the skipped ones too.
        return type(self), (), None, None, iter(super().items())

    def _lies_within(self, module: nn.Module | None) -> bool:
        waiting, seen = [module], set()
        while waiting:
            if (module := waiting.pop()) is None or id(module) in seen:
                continue
            seen.add(id(module))
            if (children := module._modules) is self:
                return True
            waiting += dict.values(children) if isinstance(children, dict) else children.values()
        return False
