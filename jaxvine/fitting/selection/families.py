"""The `families` argument."""

import inspect
from collections.abc import Iterable

from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.catalog import BY_NAME, GROUPS

Family = type[AbstractPairCopula]
Families = str | Family | Iterable[str | Family]


def resolve_families(families: Families) -> list[Family]:
    """The classes meant by classes, names and names of groups, in order and without repeats."""
    items = (
        families if isinstance(families, Iterable) and not isinstance(families, str) else [families]
    )
    if isinstance(families, set | frozenset):
        items = sorted(items, key=str)  # a set's order changes from run to run
    found: list[Family] = []
    for item in items:
        if isinstance(item, str) and (item in GROUPS or item in BY_NAME):
            found += GROUPS.get(item) or [BY_NAME[item]]
        elif (
            isinstance(item, type)
            and issubclass(item, AbstractPairCopula)
            and not inspect.isabstract(item)
        ):
            found.append(item)
        else:
            raise ValueError(
                f"families has {item!r}; use a pair copula class or one of {[*GROUPS, *BY_NAME]}."
            )
    if not found:
        raise ValueError("families is empty; name at least one.")
    return list(dict.fromkeys(found))
