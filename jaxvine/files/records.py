"""Version 1 of the model format, as docs/files.md describes it.

A released version is never changed. A new family, type of model or optional member may join it,
because older releases refuse those by name. Anything else needs a new version, and keeps this
reader.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxvine.data.codings import Schema
from jaxvine.files.arguments import FORMS, Constructor, kind_and_arguments
from jaxvine.files.components import Catalog, full_name
from jaxvine.files.documents import MOST_VARIABLES, JsonNode, Record, write_array, write_setting
from jaxvine.files.exchange import converted_pairs, refusing, with_numpy_leaves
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
    """Turns models into JSON values and back; `classes` are users' own families and models."""

    def __init__(self, classes: Sequence[type] = ()) -> None:
        families = BY_NAME | {"averaged": AveragedPair}
        self.pairs = Catalog[AbstractPairCopula](AbstractPairCopula, families, classes)
        self.margins = Catalog[AbstractMargin](AbstractMargin, MARGINS | DERIVED, classes)
        self.models = Catalog[AbstractModel](AbstractModel, {}, classes)

    def write(self, model: object) -> Record:
        """The record of a model with NumPy leaves."""
        # Exact types, because a subclass would come back without what it adds.
        if type(model) is JointDistribution:
            margins = []
            for column, margin in zip(model.names or range(model.dim), model.margins, strict=True):
                with refusing(f"Cannot save the margin of column {column!r}"):
                    margins.append(self.margins.write(margin))
            joint: Record = {
                "type": "joint",
                "margins": margins,
                "copula": self.write(model.copula),
            }
            joint |= {} if model.names == model.copula.names else {"names": list(model.names or ())}
            if model.table_schema == Schema() and model.table_schema.library in (None, "pandas"):
                return joint
            return {"type": "table", **write_schema(model.table_schema), "model": joint}
        if type(model) is VineCopula:
            return self._write_vine(model)
        if type(model) is DiscreteVine:
            steps = write_setting(model.steps, "steps")
            return {"type": "discrete_vine", "vine": self._write_vine(model), "steps": steps}
        if type(model) is VineStructure:
            trees = [[{"edge": list(edge.conditioned)} for edge in tree] for tree in model.trees]
            return {"type": "structure", "order": list(model.order), "trees": trees}
        if isinstance(model, AbstractPairCopula | AbstractMargin):
            kind, catalog = ("pair", self.pairs) if model.is_copula else ("margin", self.margins)
            with refusing(f"Cannot save this {kind}"):
                return {"type": kind, **catalog.write(model)}
        is_subclass = isinstance(model, VineCopula | JointDistribution)
        if isinstance(model, AbstractModel) and not is_subclass:
            with refusing(f"Cannot save this {type(model).__name__}"):
                return self._write_arguments(model)
        from jaxvine.files import results

        return results.write_result(model, lambda part: self.write(with_numpy_leaves(part)))

    def _write_arguments(self, model: AbstractModel) -> Record:
        def written(value: Any, name: str) -> object:
            if isinstance(value, AbstractModel | VineStructure):
                return self.write(value)
            if isinstance(value, list | tuple):
                return [written(part, name) for part in value]
            return write_array(value, name) if eqx.is_array(value) else write_setting(value, name)

        kind, arguments = kind_and_arguments(model)
        record = {"type": kind} | ({} if kind in FORMS else {"class": full_name(type(model))})
        return {**record, "arguments": {k: written(v, k) for k, v in arguments.items()}}

    def _read_arguments(self, node: JsonNode, build: Constructor) -> AbstractModel:
        def value(part: JsonNode) -> object:
            if isinstance(part.value, list):
                return tuple(map(value, part.elements()))
            if not isinstance(part.value, dict):
                return part.setting()
            return self.read(part) if "type" in part.value else part.array()

        arguments = {name: value(part) for name, part in node["arguments"].members().items()}
        try:
            with node.blamed():
                model = build(**arguments)
                model.with_parameters(model.parameters)  # not every constructor validates
        except AttributeError as error:  # an argument of another type than the constructor takes
            raise node.fault(f"is invalid: {error}") from None
        return model

    def _write_vine(self, vine: VineCopula) -> Record:
        trees: list[list[Record]] = [[] for _ in vine.structure.trees]
        for edge, _, record in converted_pairs(vine, self.pairs.write, "Cannot save"):
            trees[edge.tree].append({"edge": list(edge.conditioned), **record})
        names = None if vine.names is None else list(vine.names)
        return {"type": "vine", "names": names, "order": list(vine.structure.order), "trees": trees}

    def read(self, node: JsonNode) -> Any:
        """The model of a record. Constructors validate it, as if a user had typed it."""
        kind = node["type"].expect(str)
        if kind == "joint":
            node.allow("type", "margins", "copula", "names")
            if not isinstance(copula := self.read(node["copula"]), AbstractModel):
                raise node["copula"].fault("must be a copula")
            margins = [self.margins.read(part) for part in node["margins"].elements(copula.dim)]
            with node.blamed():
                return JointDistribution(copula, margins, node.get("names").setting())
        if kind == "table":
            if node["model"]["type"].value != "joint":
                raise node["model"]["type"].fault("must be 'joint'")
            joint = self.read(node["model"])
            with node.blamed():
                return joint.with_schema(read_schema(node, joint.dim))
        if kind == "vine":
            return self._read_vine(node)
        if kind == "discrete_vine":
            node.allow("type", "vine", "steps")
            vine = self._read_vine(node["vine"])
            steps = [column.numbers().tolist() for column in node["steps"].elements(vine.dim)]
            with node.blamed():
                return DiscreteVine(vine, steps)
        if kind == "structure":
            node.allow("type", "order", "trees")
            return _read_structure(node)
        if kind in ("pair", "margin"):
            return (self.pairs if kind == "pair" else self.margins).read(node, "type")
        if kind == "custom":
            node.allow("type", "class", "arguments")
            return self._read_arguments(node, self.models.own_class(node))
        if kind in FORMS:
            node.allow("type", "arguments")
            for argument in node["arguments"].members().values():
                argument.require_at_most(MOST_VARIABLES)
            return self._read_arguments(node, FORMS[kind].build or FORMS[kind].family)
        if kind in ("regression", "posterior", "family_posterior", "structure_posterior"):
            from jaxvine.files import results

            return results.read_result(node, self.read)
        raise node["type"].unknown_name()

    def _read_vine(self, node: JsonNode) -> VineCopula:
        node.allow("type", "names", "order", "trees")
        structure, names = _read_structure(node), node["names"]
        labels = None if names.value is None else names.list_of(str)
        pairs = [
            [self.pairs.read(edge, "edge") for edge in tree.elements()]
            for tree in node["trees"].elements()
        ]
        with node.blamed():
            return VineCopula(structure, pairs, labels)


def _read_structure(node: JsonNode) -> VineStructure:
    node["order"].require_at_most(MOST_VARIABLES)
    order, trees = node["order"].list_of(int), node["trees"].elements()
    dim, rows = len(order), []
    if len(trees) >= dim:
        raise node["trees"].fault(f"has {len(trees)} trees for {dim} variables")
    for level, tree in enumerate(trees):
        row = []
        for leader, edge in zip(order, tree.elements(dim - 1 - level), strict=False):
            first, second = edge["edge"].list_of(int, 2)
            if first != leader or not 0 <= second < dim:
                raise edge["edge"].fault(f"must join variable {leader} to one of 0 to {dim - 1}")
            row.append(second)
        rows.append(row + [-1] * (level + 1))
    with node.blamed():
        return VineStructure(order, np.array(rows, np.int64))
