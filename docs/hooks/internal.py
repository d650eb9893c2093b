"""Leave out of the reference the members that `jaxvine.core.module.internal` marks."""

import pkgutil

import griffe

from jaxvine.core.module import internal_members


class HideInternal(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.bases and isinstance(cls.parent, griffe.Module):
            for name in internal_members(pkgutil.resolve_name(cls.path)) & cls.members.keys():
                del cls.members[name]
