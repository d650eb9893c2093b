"""A family as the compiler sees it: a hashable recipe for building pairs from arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxvine.numerics.host import Numbers
from jaxvine.pairs.family import AbstractFamily


@dataclasses.dataclass(frozen=True)
class Kind:
    """A pair's family and static fields: all of it but its numbers and its rotation.

    `tables` lists the names and shapes of array fields that are not parameters, such as a grid.
    """

    family: type[AbstractFamily]
    static: tuple[tuple[str, object], ...] = ()
    tables: tuple[tuple[str, tuple[int, ...]], ...] = ()

    @classmethod
    def of(cls, pair: AbstractFamily) -> "Kind":
        static, tables = [], []
        for field in dataclasses.fields(pair):
            if field.name != "rotation" and field.name not in pair.domains:
                value = getattr(pair, field.name)
                if field.metadata.get("static"):
                    static.append((field.name, value))
                else:
                    tables.append((field.name, np.shape(value)))
        return cls(type(pair), tuple(static), tuple(tables))

    @classmethod
    def default(cls, family: type[AbstractFamily]) -> "Kind":
        """The kind of a family whose other fields have their defaults."""
        return cls.of(family._example())

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.family.domains)

    def build(
        self,
        values: Numbers | Sequence[ArrayLike],
        tables: Sequence[Numbers] = (),
        rotation: int = 0,
    ) -> Any:
        """An unvalidated pair from its parameters (`values` may be too long) and tables."""
        return self.family._unchecked(
            rotation=rotation,
            **dict(self.static),
            **{name: values[k] for k, name in enumerate(self.family.domains)},
            **{name: table for (name, _), table in zip(self.tables, tables, strict=True)},
        )

    @property
    def lookup(self) -> "Lookup | None":
        """What joins its tables into one, if its formulas read that. No subclass inherits it."""
        return Lookup(self) if "lookup_table" in vars(self.family) else None

    @property
    def is_fusible(self) -> bool:
        """Whether a loop may be able to run its formulas."""
        return not self.tables or self.lookup is not None

    def in_kernel(self, values: Sequence[ArrayLike], tables: Any) -> AbstractFamily:
        """The unrotated pair, from what a kernel with this `lookup` gives its formula."""
        return (
            vars(self.family)["reading"](self, tables)
            if self.lookup
            else self.build(values, tables)
        )

    def tables_of(self, pair: AbstractFamily) -> tuple[Any, ...]:
        return tuple(getattr(pair, name) for name, _ in self.tables)


@dataclasses.dataclass(frozen=True)
class Lookup:
    """From the tables of pairs of one kind to a vector for each. Such a kind has no parameters."""

    kind: Kind

    def __call__(self, tables: Sequence[Numbers]) -> Numbers:
        return vars(self.kind.family)["lookup_table"](self.kind, tables)
