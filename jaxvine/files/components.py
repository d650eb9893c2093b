"""Pair copulas and margins in a model file: a family's name and its constructor's arguments.

These are public names, which never change, so a file does not depend on how a release
arranges a model in memory.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxvine.files.documents import INFINITIES, Entry
from jaxvine.margins.arma_garch import ArmaGarch
from jaxvine.margins.derived import AbstractDerived
from jaxvine.margins.regression import Regression
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.family import ROTATIONS

_SPELLINGS = {value: text for text, value in INFINITIES.items()}
_OWN = "custom"
_WITH_BASE = AbstractDerived, Regression


@dataclasses.dataclass(frozen=True)
class Catalog:
    """The families of pair copulas, or those of margins.

    Attributes:
        base: Their base class.
        built_in: Ours, by the names that files use.
        offered: Classes that the user passed to `load`.
    """

    base: type
    built_in: Mapping[str, type]
    offered: Sequence[type] = ()

    def write(self, component: Any) -> dict[str, Any]:
        """The record of a pair or margin with NumPy leaves."""
        family = type(component)
        name = next((name for name, cls in self.built_in.items() if cls is family), _OWN)
        record: dict[str, Any] = {"family": name}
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
                    key: plain(value, f"{key} of {family.__name__}")
                    for key, value in values.items()
                }
        return record

    def read(self, entry: Entry, *others: str) -> Any:
        """The pair or margin of a record, which may also have the members `others`."""
        family, dtype = self._family(entry), entry.get("dtype", "float64")
        own = ["rotation"] * (self.base is AbstractPairCopula)
        own += ["base"] * issubclass(family, _WITH_BASE)
        entry.allow("family", "class", "dtype", "parameters", "settings", *own, *others)
        base = {"base": self.read(entry["base"])} if "base" in own else {}
        if dtype.value not in ("float32", "float64"):
            raise dtype.fault("must be 'float32' or 'float64'")
        rotation = entry.get("rotation", 0)
        if rotation.expect(int) not in ROTATIONS:
            raise rotation.fault(f"must be one of {ROTATIONS}; found {rotation.value}")
        with entry.blamed():
            arrays = {
                key: member.numbers().astype(dtype.value)
                for key, member in entry.get("parameters", {}).members().items()
            }
            settings = {
                key: setting(member) for key, member in entry.get("settings", {}).members().items()
            }
            if family is ArmaGarch and "state_covariance" not in arrays | settings:
                # In files without this field, the lags of the mean are known from the start.
                lags = sum(np.size(arrays.get(name, ())) for name in ("ar", "ma"))
                arrays |= {"state_covariance": np.zeros((lags, lags), dtype.value)} if lags else {}
            component = family(**base, **arrays, **settings)
        return component.with_fields(rotation=rotation.value) if rotation.value else component

    def _family(self, entry: Entry) -> type:
        """Only classes that the program has already defined: a file causes no import."""
        name = entry["family"].expect(str)
        if name in self.built_in:
            return self.built_in[name]
        if name != _OWN:
            raise entry["family"].unknown_name()
        return self.own_class(entry)

    def own_class(self, entry: Entry) -> type:
        """The user's class that a record names."""
        wanted = entry["class"].expect(str)
        short = wanted.rpartition(".")[2]
        offered = [c for c in self.offered if issubclass(c, self.base) and c.__name__ == short]
        # Of the classes that a notebook has defined under one name, the last is the live one.
        defined = [cls for cls in _descendants(self.base) if full_name(cls) == wanted]
        exact = [cls for cls in offered if full_name(cls) == wanted]
        if not (offered or defined):
            raise entry["class"].fault(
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


def plain(value: Any, what: str) -> Any:
    """Numbers, text and lists of them as JSON values; messages call them `what`."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(part, what) for part in value]
    if isinstance(value, float):
        if math.isnan(value):
            raise ValueError(f"{what} is NaN.")
        return _SPELLINGS.get(value, value)
    if (
        value is None
        or type(value) in (bool, int)
        or (type(value) is str and value not in INFINITIES)
    ):
        return value
    raise ValueError(f"{what} is a {type(value).__name__}, which a model file cannot hold.")


def setting(entry: Entry) -> Any:
    """The inverse of `plain`, with tuples for lists."""
    if isinstance(entry.value, list):
        return tuple(map(setting, entry.elements()))
    if isinstance(entry.value, dict):
        raise entry.fault("must not be an object")
    return INFINITIES.get(entry.value, entry.value)
