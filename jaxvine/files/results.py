"""Regressions and posteriors in a file. Importing this module loads NumPyro."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvine.bayes.base import LIKELIHOODS, source_of
from jaxvine.bayes.family_choices import Option, families_among
from jaxvine.bayes.family_posterior import FamilyPosterior, FamilySource, family_posterior_of
from jaxvine.bayes.posterior import METHODS, ParameterSource, Posterior, posterior_of
from jaxvine.bayes.structure_posterior import (
    StructurePosterior,
    StructureSource,
    structure_posterior_of,
)
from jaxvine.core.density import Points
from jaxvine.core.parameters import require_inside
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import CensoredPoints, with_sides
from jaxvine.data.matching import Names, checked_names
from jaxvine.files.documents import JsonNode, Record, write_array, write_setting
from jaxvine.files.exchange import wrong_type
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.inference import StoredInference
from jaxvine.fitting.joint.estimator import JointEstimator
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.fitting.sandwich import Covariance
from jaxvine.model import AbstractModel
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.vine.discrete import AllSteps, DiscreteVine
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.kinds import Kind
from jaxvine.regression import QuantileRegression, fitted_columns
from jaxvine.selection.constraints import read_edges
from jaxvine.structure.structure import VineStructure

_OPTIONAL = ("adjustment", "steps")
_STRUCTURE_ARRAYS = ("shares", "theta", "vines", "weights", "visits", "choices")

Write = Callable[[object], Record]
Read = Callable[[JsonNode], Any]


def write_result(result: object, write: Write) -> Record:
    """The record of a regression or a posterior, given how to `write` the models inside it."""
    for kind, (family, writer, _) in _FORMS.items():
        if type(result) is family:
            return {"type": kind, **writer(result, write)}
    raise wrong_type("model", "a model, a VineStructure, a regression or a posterior", result)


def read_result(node: JsonNode, read: Read) -> object:
    """The inverse of `write_result`."""
    with node.blamed():
        return _FORMS[node["type"].value][2](node, read)


def _write_regression(regression: QuantileRegression, write: Write) -> Record:
    """The data stay out of the file, so the covariance that they give goes in."""
    result, inference = regression.result, inference_of(regression.result)
    covariance = inference.covariance("auto", 200, 0)
    return {
        "model": write(result.model),
        "columns": list(fitted_columns(regression)),
        "gains": list(regression.gains),
        "loglik": write_setting(float(result.loglik), "loglik"),
        "rows": result.n_obs,
        "converged": bool(result.converged),
        "notes": list(result.notes),
        "frozen": write_array(inference.fixed, "frozen"),
        "covariance": write_array(covariance.matrix, "covariance", may_be_nan=True),
        "covariance_notes": list(covariance.notes),
    }


def _read_regression(node: JsonNode, read: Read) -> QuantileRegression:
    facts = "loglik", "rows", "converged", "notes", "frozen", "covariance", "covariance_notes"
    node.allow("type", "model", "columns", "gains", *facts)
    if not isinstance(model := read(node["model"]), JointDistribution) or model.names is None:
        raise node["model"].fault("must be a joint distribution with names")
    count, loglik = len(model.parameter_names), float(node["loglik"].numbers())
    estimate = Estimate(model, loglik, (), node["frozen"].array(count).astype(bool))
    matrix = node["covariance"].array(count, count, may_be_nan=True)
    known = Covariance(matrix, node["covariance_notes"].list_of(str))
    inference = StoredInference(JointEstimator("ranks"), estimate, node["rows"].expect(int), known)
    notes = node["notes"].list_of(str)
    result = FitResult(model, loglik, node["converged"].expect(bool), notes, inference)
    gains = tuple(float(gain.numbers()) for gain in node["gains"].elements(model.dim - 1))
    return QuantileRegression(result, gains, node["columns"].list_of(str))


def _write_optional(adjustment: str | None, steps: AllSteps = ()) -> Record:
    """The members that a plain posterior of continuous data lacks."""
    members = {"adjustment": adjustment, "steps": write_setting(steps, "steps")}
    return {name: value for name, value in members.items() if value}


def _read_adjustment(node: JsonNode) -> str | None:
    member = node.get("adjustment")
    return None if member.value is None else member.one_of(list(filter(None, LIKELIHOODS)))


def _read_steps(node: JsonNode, dim: int) -> AllSteps:
    if "steps" not in node.value:
        return ()
    steps = [column.numbers().tolist() for column in node["steps"].elements(dim)]
    return DiscreteVine(VineCopula(VineStructure.dvine(range(dim)), []), steps).steps


def _write_posterior(posterior: Posterior, write: Write) -> Record:
    model, is_pair, (points, *covariates), weights, records = source_of(posterior)
    data: Record = {"weights": write_array(weights, "weights")}
    if isinstance(points, CensoredPoints):
        data["sides"] = write_array(points.sides.astype(int), "censored")
        points = points.x
    if isinstance(points, Cells):
        data["lower"] = write_array(points.lower, "u")
        data["discrete"] = list(map(bool, points.discrete))
    data["points"] = write_array(points.upper if isinstance(points, Cells) else points, "u")
    return {
        "model": write(model),
        "pair": is_pair,
        "method": posterior.method,
        **_write_optional(posterior.adjustment),
        "notes": list(posterior.notes),
        "draws": write_array(posterior.parameters, "the draws"),
        "sampler": {k: write_array(x, k, may_be_nan=True) for k, x in records.items()},
        "data": data | ({"covariates": write_array(covariates[0], "x")} if covariates else {}),
    }


def _read_posterior(node: JsonNode, read: Read) -> Posterior:
    facts = "pair", "method", "adjustment", "notes"
    node.allow("type", "model", "draws", "sampler", "data", *facts)
    model, data, is_pair = read(node["model"]), node["data"], node["pair"].expect(bool)
    if not isinstance(model, VineCopula if is_pair else AbstractModel):
        raise node["model"].fault("is not the model of a posterior")
    method = node["method"].one_of(list(METHODS))
    data.allow("points", "lower", "discrete", "sides", "weights", "covariates")
    points: Points = data["points"].array()
    if "lower" in data.value:
        discrete = data["discrete"].list_of(bool, model.dim)
        points = Cells(points, data["lower"].array(*points.shape), discrete, model.names)
    if "sides" in data.value:
        if not np.isin(sides := data["sides"].array(*points.shape), (-1, 0, 1)).all():
            raise data["sides"].fault("must hold -1, 0 and 1")
        points = with_sides(points, sides.astype(np.int8), model.dim)
    rows = [points]
    if model.required_covariates:
        rows.append(data["covariates"].array(len(points), None))
    draws = node["draws"].array(None, None, len(model.parameter_names))
    require_inside(model.domain_groups, draws, model.parameter_names.__getitem__)
    records = {
        name: member.array(*draws.shape[:2], may_be_nan=True)
        for name, member in node["sampler"].members().items()
    }
    weights = data["weights"].array(len(points))
    source = ParameterSource(model, is_pair, tuple(rows), weights, records)
    posterior = posterior_of(draws, method, source, _read_adjustment(node))
    return dataclasses.replace(posterior, notes=node["notes"].list_of(str))


def _write_options(options: Sequence[Option], write: Write) -> list[Record]:
    """A pair copula stands for each candidate."""
    variants = {Kind.of(pair): pair for own in families_among(options) for pair in own.variants()}
    return [write(variants[kind].with_fields(rotation=turn).in_float64()) for kind, turn in options]


def _read_options(node: JsonNode, read: Read) -> tuple[Option, ...]:
    pairs = list(map(read, node.elements()))
    if not pairs or not all(isinstance(pair, AbstractPairCopula) for pair in pairs):
        raise node.fault("must hold pair copulas")
    return tuple(Option(Kind.of(pair), pair.rotation) for pair in pairs)


def _names(node: JsonNode, dim: int) -> Names:
    return None if node.value is None else checked_names(node.list_of(str), dim, "names")


def _indices(node: JsonNode, count: int, what: str, *shape: int | None) -> np.ndarray:
    array = node.array(*shape)
    if array.dtype.kind != "i" or not np.isin(array, range(count)).all():
        raise node.fault(f"must count the {count} {what} from 0")
    return array


def _write_families(posterior: FamilyPosterior, write: Write) -> Record:
    options, theta, steps = source_of(posterior)
    return {
        "structure": write(posterior.structure),
        "names": None if posterior.names is None else list(posterior.names),
        "candidates": _write_options(options, write),
        "choices": write_array(posterior.choices, "the choices"),
        "draws": write_array(theta, "the draws"),
        **_write_optional(posterior.adjustment, steps),
    }


def _read_families(node: JsonNode, read: Read) -> FamilyPosterior:
    node.allow("type", "structure", "names", "candidates", "choices", "draws", *_OPTIONAL)
    if not isinstance(structure := read(node["structure"]), VineStructure):
        raise node["structure"].fault("must be a structure")
    options, edges = _read_options(node["candidates"], read), len(structure.edges)
    choices = _indices(node["choices"], len(options), "candidates", None, None, edges)
    theta = node["draws"].array(*choices.shape, max(option.kind.size for option in options))
    names = _names(node["names"], structure.dim)
    source = FamilySource(options, theta, _read_steps(node, structure.dim))
    return family_posterior_of(structure, names, choices, source, _read_adjustment(node))


def _write_structures(posterior: StructurePosterior, write: Write) -> Record:
    source = source_of(posterior)
    return {
        "dim": source.dim,
        "names": None if source.names is None else list(source.names),
        "candidates": _write_options(source.options, write),
        "edges": [[*edge.conditioned, *edge.conditioning_set] for edge in source.edges],
        "notes": list(posterior.notes),
        **_write_optional(posterior.adjustment, source.steps),
        **{name: write_array(getattr(source, name), name) for name in _STRUCTURE_ARRAYS},
    }


def _read_structures(node: JsonNode, read: Read) -> StructurePosterior:
    members = "type", "dim", "names", "candidates", "edges", "notes"
    node.allow(*members, *_OPTIONAL, *_STRUCTURE_ARRAYS)
    dim, options = node["dim"].expect(int), _read_options(node["candidates"], read)
    listed = [edge.list_of(int) for edge in node["edges"].elements()]
    edges = tuple(read_edges([(*own[:2], own[2:]) for own in listed], dim, None, "edges"))
    vines = _indices(node["vines"], len(edges), "edges", None, None)
    visits = _indices(node["visits"], len(vines), "vines", None, None)
    choices = _indices(node["choices"], len(options), "candidates", *visits.shape, vines.shape[1])
    shares = node["shares"].array(len(edges), len(options))
    theta = node["theta"].array(*shares.shape, max(own.kind.size for own in options))
    arrays = shares, theta, vines, node["weights"].array(len(vines)), visits, choices
    names, notes = _names(node["names"], dim), node["notes"].list_of(str)
    source = StructureSource(dim, names, options, edges, *arrays, _read_steps(node, dim))
    return structure_posterior_of(source, notes, _read_adjustment(node))


_FORMS: dict[str, tuple[type, Callable[..., Record], Callable[[JsonNode, Read], object]]] = {
    "regression": (QuantileRegression, _write_regression, _read_regression),
    "posterior": (Posterior, _write_posterior, _read_posterior),
    "family_posterior": (FamilyPosterior, _write_families, _read_families),
    "structure_posterior": (StructurePosterior, _write_structures, _read_structures),
}
"""The class, the writer and the reader of each type of record."""
