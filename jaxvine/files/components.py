"""Pair copulas and margins in a model file: a family's name and its constructor's arguments.

These are public names, which never change, so a file does not depend on how a release
arranges a model in memory.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from jaxvine.files.documents import JsonNode, Record, write_setting
from jaxvine.margins.arma_garch import ArmaGarch
from jaxvine.margins.derived import AbstractDerived
from jaxvine.margins.regression import Regression
from jaxvine.model import AbstractModel
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.family import ROTATIONS

_OWN = "custom"
_WITH_BASE = AbstractDerived, Regression

Model = TypeVar("Model", bound=AbstractModel)


@dataclasses.dataclass(frozen=True)
class Catalog(Generic[Model]):
    """The subclasses of `base`: ours by the names that files use, and those `offered` to `load`."""

    base: type
    built_in: Mapping[str, type]
    offered: Sequence[type] = ()

    def write(self, component: AbstractModel) -> Record:
        """The record of a pair or margin with NumPy leaves."""
        family = type(component)
        name = next((name for name, cls in self.built_in.items() if cls is family), _OWN)
        record: Record = {"family": name}
        if name == _OWN:
            record["class"] = full_name(family)
        arrays, settings = {}, {}
        for field in dataclasses.fields(family):
            value = getattr(component, field.name)
            if field.name == "rotation" and isinstance(component, AbstractPairCopula):
                record |= {"rotation": int(value)} if value else {}
            elif field.name == "base" and isinstance(component, _WITH_BASE):
                record["base"] = self.write(value)
            elif isinstance(value, np.ndarray | np.generic) and not field.metadata.get("static"):
                arrays[field.name] = value
            elif field.init:
                settings[field.name] = value
        if arrays and all(array.dtype == np.float32 for array in arrays.values()):
            record["dtype"] = "float32"
        for section, values in (("parameters", arrays), ("settings", settings)):
            if values:
                record[section] = {
                    k: write_setting(x, f"{k} of {family.__name__}") for k, x in values.items()
                }
        return record

    def read(self, node: JsonNode, *others: str) -> Model:
        """The pair or margin of a record, which may also have the members `others`."""
        name = node["family"].expect(str)
        if name != _OWN and name not in self.built_in:
            raise node["family"].unknown_name()
        family = self.built_in.get(name) or self.own_class(node)
        own = ["rotation"] * (self.base is AbstractPairCopula)
        own += ["base"] * issubclass(family, _WITH_BASE)
        node.allow("family", "class", "dtype", "parameters", "settings", *own, *others)
        base = {"base": self.read(node["base"])} if "base" in own else {}
        dtype = node.get("dtype", "float64").one_of(("float32", "float64"))
        rotation = node.get("rotation", 0).one_of(ROTATIONS)
        parameters, settings = (node.get(key, {}).members() for key in ("parameters", "settings"))
        with node.blamed():
            arrays = {key: member.numbers().astype(dtype) for key, member in parameters.items()}
            options = {key: member.setting() for key, member in settings.items()}
            if family is ArmaGarch and "state_covariance" not in parameters | settings:
                # In files without this field, the lags of the mean are known from the start.
                lags = sum(np.size(arrays.get(name, ())) for name in ("ar", "ma"))
                arrays |= {"state_covariance": np.zeros((lags, lags), dtype)} if lags else {}
            component = family(**base, **arrays, **options)
        return component.with_fields(rotation=rotation) if rotation else component

    def own_class(self, node: JsonNode) -> type:
        """The user's class that a record names, among those defined: a file causes no import."""
        wanted = node["class"].expect(str)
        short = wanted.rpartition(".")[2]
        offered = [c for c in self.offered if issubclass(c, self.base) and c.__name__ == short]
        # Of the classes that a notebook has defined under one name, the last is the live one.
        defined = [cls for cls in _descendants(self.base) if full_name(cls) == wanted]
        exact = [cls for cls in offered if full_name(cls) == wanted]
        if not (offered or defined):
            raise node["class"].fault(
                f"is {wanted!r}, a class that is not part of jaxvine; import it, and "
                f"call load(path, classes=[{short}])"
            )
        return (exact or offered or defined)[-1]


def full_name(family: type) -> str:
    """How a file refers to a user's class."""
    return f"{family.__module__}.{family.__qualname__}"


def _descendants(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)
