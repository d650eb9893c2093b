"""Version 1 of the model format, as docs/files.md describes it.

A released version is never changed. A new family, type of model or optional member may join it,
because older releases refuse those by name. Anything else needs a new version, and keeps this
reader.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import numpy as np

from jaxvine.data.codings import Schema
from jaxvine.files.arguments import FORMS, fields_of, read_array, write_array
from jaxvine.files.components import Catalog, full_name, plain, setting
from jaxvine.files.documents import MOST_VARIABLES, Entry
from jaxvine.files.exchange import on_host, wrong_type
from jaxvine.files.schemas import read_schema, write_schema
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.catalog import DERIVED, MARGINS
from jaxvine.model import AbstractModel
from jaxvine.models.dynamics.averaged import AveragedPair
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.vine.discrete import DiscreteVine
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.catalog import BY_NAME
from jaxvine.structure.structure import VineStructure


class Records:
    """Turns models into JSON values and back.

    Args:
        classes: Users' own families, margins and models.
    """

    def __init__(self, classes: Sequence[type] = ()) -> None:
        self.pairs = Catalog(AbstractPairCopula, BY_NAME | {"averaged": AveragedPair}, classes)
        self.margins = Catalog(AbstractMargin, MARGINS | DERIVED, classes)
        self.models = Catalog(AbstractModel, {}, classes)

    def write(self, model: Any) -> dict[str, Any]:
        """The record of a model with NumPy leaves."""
        # Exact types, because a subclass would come back without what it adds.
        if type(model) is JointDistribution:
            margins = []
            for column, margin in zip(model.names or range(model.dim), model.margins, strict=True):
                with _naming(f"the margin of column {column!r}"):
                    margins.append(self.margins.write(margin))
            joint = {"type": "joint", "margins": margins, "copula": self.write(model.copula)}
            joint |= {} if model.names == model.copula.names else {"names": list(model.names or ())}
            if model.table_schema == Schema() and model.table_schema.library in (None, "pandas"):
                return joint
            return {"type": "table", **write_schema(model.table_schema), "model": joint}
        if type(model) is VineCopula:
            return self._write_vine(model)
        if type(model) is DiscreteVine:
            steps = plain(model.steps, "steps")
            return {"type": "discrete_vine", "vine": self._write_vine(model), "steps": steps}
        if type(model) is VineStructure:
            trees = [[{"edge": list(edge.conditioned)} for edge in tree] for tree in model.trees]
            return {"type": "structure", "order": list(model.order), "trees": trees}
        for kind, catalog in (("pair", self.pairs), ("margin", self.margins)):
            if isinstance(model, catalog.base):
                with _naming(f"this {kind}"):
                    return {"type": kind, **catalog.write(model)}
        if isinstance(model, AbstractModel) and not isinstance(
            model, VineCopula | JointDistribution
        ):
            with _naming(f"this {type(model).__name__}"):
                return self._write_arguments(model)
        from jaxvine.files import results

        if type(model) not in results.TYPES:
            raise wrong_type(
                "model", "a model, a VineStructure, a regression or a posterior", model
            )
        return results.write_result(model, lambda part: self.write(on_host(part)))

    def _write_arguments(self, model: AbstractModel) -> dict[str, Any]:
        def written(value: Any, name: str) -> Any:
            if isinstance(value, AbstractModel | VineStructure):
                return self.write(value)
            if isinstance(value, list | tuple):
                return [written(part, name) for part in value]
            return write_array(value, name) if eqx.is_array(value) else plain(value, name)

        record, arguments = {"type": "custom", "class": full_name(type(model))}, fields_of
        for kind, form in FORMS.items():
            if type(model) is form.family:
                record, arguments = {"type": kind}, form.arguments  # type: ignore[assignment]
        return {**record, "arguments": {k: written(v, k) for k, v in arguments(model).items()}}

    def _read_arguments(self, entry: Entry, build: Any) -> AbstractModel:
        def value(part: Entry) -> Any:
            if isinstance(part.value, list):
                return tuple(map(value, part.elements()))
            if not isinstance(part.value, dict):
                return setting(part)
            return self.read(part) if "type" in part.value else read_array(part)

        arguments = {name: value(part) for name, part in entry["arguments"].members().items()}
        try:
            with entry.blamed():
                model = build(**arguments)
                model.with_parameters(model.parameters)  # not every constructor validates
        except AttributeError as error:  # an argument of another type than the constructor takes
            raise entry.fault(f"is invalid: {error}") from None
        return model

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
            entry.allow("type", "margins", "copula", "names")
            if not isinstance(copula := self.read(entry["copula"]), AbstractModel):
                raise entry["copula"].fault("must be a copula")
            margins = [self.margins.read(part) for part in entry["margins"].elements(copula.dim)]
            with entry.blamed():
                return JointDistribution(copula, margins, setting(entry.get("names")))
        if kind == "table":
            if entry["model"]["type"].value != "joint":
                raise entry["model"]["type"].fault("must be 'joint'")
            joint = self.read(entry["model"])
            with entry.blamed():
                return joint.with_schema(read_schema(entry, joint.dim))
        if kind == "vine":
            return self._read_vine(entry)
        if kind == "discrete_vine":
            entry.allow("type", "vine", "steps")
            vine = self._read_vine(entry["vine"])
            steps = [column.numbers().tolist() for column in entry["steps"].elements(vine.dim)]
            with entry.blamed():
                return DiscreteVine(vine, steps)
        if kind == "structure":
            entry.allow("type", "order", "trees")
            return _read_structure(entry)
        if kind in ("pair", "margin"):
            return (self.pairs if kind == "pair" else self.margins).read(entry, "type")
        if kind == "custom":
            entry.allow("type", "class", "arguments")
            return self._read_arguments(entry, self.models.own_class(entry))
        if kind in FORMS:
            entry.allow("type", "arguments")
            for argument in entry["arguments"].members().values():
                argument.require_at_most(MOST_VARIABLES)
            return self._read_arguments(entry, FORMS[kind].build or FORMS[kind].family)
        if kind in ("regression", "posterior", "family_posterior", "structure_posterior"):
            from jaxvine.files import results

            return results.read_result(entry, self.read)
        raise entry["type"].unknown_name()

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
    entry["order"].require_at_most(MOST_VARIABLES)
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
    """Say which part of a model cannot be saved."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot save {part}: {error}") from None
