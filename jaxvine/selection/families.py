"""The `families` argument."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.catalog import BY_NAME, GROUPS

Family = type[AbstractPairCopula]
Families = str | Family | Iterable[str | Family]
FamiliesByTree = Families | Mapping[int, Families]


def families_by_tree(families: FamiliesByTree) -> dict[int, list[Family]]:
    """The classes for each tree in which they change, in ascending order from tree 0."""
    if not isinstance(families, Mapping) or not any(map(_is_number, families)):
        return {0: resolve_families(families)}
    if 0 not in families or not all(_is_number(tree) and tree >= 0 for tree in families):
        raise ValueError(
            "A dict of families must have numbers of trees as its keys, and 0 among them, as in "
            f"{{0: 'classic', 2: 'gaussian'}}; got the keys {list(families)}."
        )
    return {int(tree): resolve_families(families[tree]) for tree in sorted(families)}


def _is_number(key: object) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def resolve_families(families: FamiliesByTree) -> list[Family]:
    """The classes meant by classes, names and names of groups, in order and without repeats."""
    if isinstance(families, Mapping) and any(map(_is_number, families)):
        raise ValueError(
            "families can differ by tree only in select, search, select_mixture and fit_joint."
        )
    is_several = isinstance(families, Iterable) and not isinstance(families, str)
    items: Any = families if is_several else [families]
    if isinstance(families, set | frozenset):
        items = sorted(items, key=str)  # a set's order changes from run to run
    found: list[Family] = []
    for item in items:
        if isinstance(item, str) and (item in GROUPS or item in BY_NAME):
            found += GROUPS.get(item) or [BY_NAME[item]]
        elif isinstance(item, type) and hasattr(item, "variants") and not inspect.isabstract(item):
            found.append(item)
        else:
            raise ValueError(
                f"families has {item!r}; use a pair copula class or one of {[*GROUPS, *BY_NAME]}."
            )
    if not found:
        raise ValueError("families is empty; name at least one.")
    return list(dict.fromkeys(found))
