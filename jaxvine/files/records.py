"""Version 1 of the model format, as docs/files.md describes it.

A released version is never changed. A new family or type of model may join it, because
older releases refuse those by name; anything else needs a new version and keeps this reader.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxvine.data.codings import Schema
from jaxvine.files.components import Catalog
from jaxvine.files.documents import Entry
from jaxvine.files.exchange import wrong_type
from jaxvine.files.schemas import read_schema, write_schema
from jaxvine.joint import JointDistribution
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.catalog import DERIVED, MARGINS
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.catalog import BY_NAME
from jaxvine.structure.structure import VineStructure
from jaxvine.vine.model import VineCopula


class Records:
    """Turns models into JSON values and back.

    Args:
        classes: Users' own families and margins.
    """

    def __init__(self, classes: Sequence[type] = ()) -> None:
        self.pairs = Catalog(AbstractPairCopula, BY_NAME, classes)
        self.margins = Catalog(AbstractMargin, MARGINS | DERIVED, classes)

    def write(self, model: Any) -> dict[str, Any]:
        """The record of a model with NumPy leaves."""
        # Exact types, because a subclass would come back without what it adds.
        if type(model) is JointDistribution:
            margins = []
            for column, margin in zip(model.names or range(model.dim), model.margins, strict=True):
                with _naming(f"the margin of column {column!r}"):
                    margins.append(self.margins.write(margin))
            joint = {"type": "joint", "margins": margins, "copula": self.write(model.copula)}
            if model._schema == Schema():
                return joint
            return {"type": "table", **write_schema(model._schema), "model": joint}
        if type(model) is VineCopula:
            return self._write_vine(model)
        if type(model) is VineStructure:
            trees = [[{"edge": list(edge.conditioned)} for edge in tree] for tree in model.trees]
            return {"type": "structure", "order": list(model.order), "trees": trees}
        for kind, catalog in (("pair", self.pairs), ("margin", self.margins)):
            if isinstance(model, catalog.base):
                with _naming(f"this {kind}"):
                    return {"type": kind, **catalog.write(model)}
        expected = "a pair copula, VineStructure, VineCopula, margin or JointDistribution"
        raise wrong_type("model", expected, model)

    def _write_vine(self, vine: VineCopula) -> dict[str, Any]:
        trees: list[list[dict[str, Any]]] = [[] for _ in vine.structure.trees]
        for edges, pairs in zip(vine.structure.trees, vine.pairs, strict=True):
            for edge, pair in zip(edges, pairs, strict=True):
                with _naming(f"edge {edge.label(vine.names)}"):
                    record = self.pairs.write(pair)
                trees[edge.tree].append({"edge": list(edge.conditioned), **record})
        names = None if vine.names is None else list(vine.names)
        return {"type": "vine", "names": names, "order": list(vine.structure.order), "trees": trees}

    def read(self, entry: Entry) -> Any:
        """The model of a record. Constructors validate it, as if a user had typed it."""
        kind = entry["type"].expect(str)
        if kind == "joint":
            entry.allow("type", "margins", "copula")
            copula = self._read_vine(entry["copula"])
            margins = [self.margins.read(part) for part in entry["margins"].elements(copula.dim)]
            with entry.blamed():
                return JointDistribution(copula, margins)
        if kind == "table":
            if entry["model"]["type"].value != "joint":
                raise entry["model"]["type"].fault("must be 'joint'")
            joint = self.read(entry["model"])
            with entry.blamed():
                return joint._like(read_schema(entry, joint.dim))
        if kind == "vine":
            return self._read_vine(entry)
        if kind == "structure":
            entry.allow("type", "order", "trees")
            return _read_structure(entry)
        if kind in ("pair", "margin"):
            return (self.pairs if kind == "pair" else self.margins).read(entry, "type")
        raise entry["type"].fault(
            f"is {kind!r}, which this release does not know; if a newer one wrote the file, "
            "upgrade jaxvine"
        )

    def _read_vine(self, entry: Entry) -> VineCopula:
        entry.allow("type", "names", "order", "trees")
        structure, names = _read_structure(entry), entry["names"]
        labels = None if names.value is None else [x.expect(str) for x in names.elements()]
        pairs = [
            [self.pairs.read(edge, "edge") for edge in tree.elements()]
            for tree in entry["trees"].elements()
        ]
        with entry.blamed():
            return VineCopula(structure, pairs, labels)


def _read_structure(entry: Entry) -> VineStructure:
    order, trees = entry["order"].integers(), entry["trees"].elements()
    dim, rows = len(order), []
    if len(trees) >= dim:
        raise entry["trees"].fault(f"has {len(trees)} trees for {dim} variables")
    for level, tree in enumerate(trees):
        row = []
        for leader, edge in zip(order, tree.elements(dim - 1 - level), strict=False):
            first, second = edge["edge"].integers(2)
            if first != leader or not 0 <= second < dim:
                raise edge["edge"].fault(f"must join variable {leader} to one of 0 to {dim - 1}")
            row.append(second)
        rows.append(row + [-1] * (level + 1))
    with entry.blamed():
        return VineStructure(order, np.array(rows, np.int64))


@contextmanager
def _naming(part: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot save {part}: {error}") from None
