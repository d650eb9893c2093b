"""Regressions and posteriors in a file. Importing this module loads NumPyro."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvine.bayes.adjustment import LIKELIHOODS
from jaxvine.bayes.family_choices import Option
from jaxvine.bayes.family_posterior import FamilyPosterior, draws_behind, family_posterior_of
from jaxvine.bayes.posterior import METHODS, Posterior, Source, posterior_of, source_of
from jaxvine.bayes.structure_posterior import (
    StructurePosterior,
    StructureRecord,
    record_of,
    structure_posterior_of,
)
from jaxvine.core.parameters import require_inside
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import CensoredPoints, with_sides
from jaxvine.data.matching import Names, checked_names
from jaxvine.files.arguments import read_array, write_array
from jaxvine.files.components import plain
from jaxvine.files.documents import Entry
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.inference import StoredInference
from jaxvine.fitting.joint.estimator import JointEstimator
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.fitting.sandwich import Covariance
from jaxvine.model import AbstractModel
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.vine.discrete import AllSteps, DiscreteVine
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.domains import group_by_domain
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.family import AbstractFamily
from jaxvine.pairs.kinds import Kind
from jaxvine.regression import QuantileRegression, fitted_columns
from jaxvine.selection.constraints import read_edges
from jaxvine.structure.structure import VineStructure

TYPES = {
    QuantileRegression: "regression",
    Posterior: "posterior",
    FamilyPosterior: "family_posterior",
    StructurePosterior: "structure_posterior",
}
_OPTIONAL = ("adjustment", "steps")
_STRUCTURE_ARRAYS = ("shares", "theta", "vines", "weights", "visits", "choices")

Write = Callable[[Any], dict[str, Any]]
Read = Callable[[Entry], Any]


def write_result(result: Any, write: Write) -> dict[str, Any]:
    """The record of one of the `TYPES`, given how to `write` the models inside it."""
    kind = TYPES[type(result)]
    return {"type": kind, **_FORMS[kind][0](result, write)}


def read_result(entry: Entry, read: Read) -> Any:
    """The inverse of `write_result`."""
    with entry.blamed():
        return _FORMS[entry["type"].value][1](entry, read)


def _texts(entry: Entry) -> tuple[str, ...]:
    return tuple(element.expect(str) for element in entry.elements())


def _shaped(entry: Entry, *shape: int | None, may_be_nan: bool = False) -> np.ndarray:
    """An array, whose axes have these lengths where they are not `None`."""
    array = read_array(entry, may_be_nan=may_be_nan)
    if array.ndim != len(shape) or any(
        n not in (None, m) for n, m in zip(shape, array.shape, strict=True)
    ):
        raise entry["shape"].fault(f"must be {list(shape)}; found {list(array.shape)}")
    return array


def _write_regression(regression: QuantileRegression, write: Write) -> dict[str, Any]:
    """The data stay out of the file, so the covariance that they give goes in."""
    result, inference = regression.result, inference_of(regression.result)
    covariance = inference.covariance("auto", 200, 0)
    return {
        "model": write(result.model),
        "columns": list(fitted_columns(regression)),
        "gains": list(regression.gains),
        "loglik": plain(float(result.loglik), "loglik"),
        "rows": result.n_obs,
        "converged": bool(result.converged),
        "notes": list(result.notes),
        "frozen": write_array(inference.fixed, "frozen"),
        "covariance": write_array(covariance.matrix, "covariance", may_be_nan=True),
        "covariance_notes": list(covariance.notes),
    }


def _read_regression(entry: Entry, read: Read) -> QuantileRegression:
    facts = "loglik", "rows", "converged", "notes", "frozen", "covariance", "covariance_notes"
    entry.allow("type", "model", "columns", "gains", *facts)
    if not isinstance(model := read(entry["model"]), JointDistribution) or model.names is None:
        raise entry["model"].fault("must be a joint distribution with names")
    count, loglik = len(model.parameter_names), float(entry["loglik"].numbers())
    estimate = Estimate(model, loglik, (), _shaped(entry["frozen"], count).astype(bool))
    matrix = _shaped(entry["covariance"], count, count, may_be_nan=True)
    known = Covariance(matrix, _texts(entry["covariance_notes"]))
    inference = StoredInference(JointEstimator("ranks"), estimate, entry["rows"].expect(int), known)
    result = FitResult(
        model, loglik, entry["converged"].expect(bool), _texts(entry["notes"]), inference
    )
    gains = tuple(float(gain.numbers()) for gain in entry["gains"].elements(model.dim - 1))
    return QuantileRegression(result, gains, _texts(entry["columns"]))


def _write_adjustment(adjustment: str | None) -> dict[str, str]:
    """A plain posterior has no such member."""
    return {} if adjustment is None else {"adjustment": adjustment}


def _read_adjustment(entry: Entry) -> str | None:
    member = entry.get("adjustment")
    if member.value is not None and member.expect(str) not in LIKELIHOODS:
        raise member.fault(f"must be one of {list(filter(None, LIKELIHOODS))}")
    return member.value


def _write_steps(steps: AllSteps) -> dict[str, object]:
    """A posterior of continuous data has no such member."""
    return {"steps": plain(steps, "steps")} if steps else {}


def _read_steps(entry: Entry, dim: int) -> AllSteps:
    if "steps" not in entry.value:
        return ()
    steps = [column.numbers().tolist() for column in entry["steps"].elements(dim)]
    return DiscreteVine(VineCopula(VineStructure.dvine(range(dim)), []), steps).steps


def _write_posterior(posterior: Posterior, write: Write) -> dict[str, Any]:
    model, is_pair, (points, *covariates), weights, records, adjustment = source_of(posterior)
    data: dict[str, Any] = {"weights": write_array(weights, "weights")}
    if isinstance(points, CensoredPoints):
        points, data["sides"] = points.x, write_array(points.sides.astype(int), "censored")
    if isinstance(points, Cells):
        data |= {
            "lower": write_array(points.lower, "u"),
            "discrete": list(map(bool, points.discrete)),
        }
    data["points"] = write_array(points.upper if isinstance(points, Cells) else points, "u")
    return {
        "model": write(model),
        "pair": is_pair,
        "method": posterior.method,
        **_write_adjustment(adjustment),
        "notes": list(posterior.notes),
        "draws": write_array(posterior.parameters, "the draws"),
        "sampler": {k: write_array(x, k, may_be_nan=True) for k, x in records.items()},
        "data": data | ({"covariates": write_array(covariates[0], "x")} if covariates else {}),
    }


def _read_posterior(entry: Entry, read: Read) -> Posterior:
    entry.allow(
        "type", "model", "pair", "method", "adjustment", "notes", "draws", "sampler", "data"
    )
    model, data, is_pair = read(entry["model"]), entry["data"], entry["pair"].expect(bool)
    if not isinstance(model, VineCopula if is_pair else AbstractModel):
        raise entry["model"].fault("is not the model of a posterior")
    if entry["method"].expect(str) not in METHODS:
        raise entry["method"].fault(f"must be one of {list(METHODS)}")
    data.allow("points", "lower", "discrete", "sides", "weights", "covariates")
    points: Any = read_array(data["points"])
    if "lower" in data.value:
        discrete = tuple(flag.expect(bool) for flag in data["discrete"].elements(model.dim))
        points = Cells(points, _shaped(data["lower"], *points.shape), discrete, model.names)
    if "sides" in data.value:
        if not np.isin(sides := _shaped(data["sides"], *points.shape), (-1, 0, 1)).all():
            raise data["sides"].fault("must hold -1, 0 and 1")
        points = with_sides(points, sides.astype(np.int8), model.dim)
    covariates = (
        [_shaped(data["covariates"], len(points), None)] if model.required_covariates else []
    )
    draws = _shaped(entry["draws"], None, None, len(model.parameter_names))
    require_inside(group_by_domain(model.flat_domains), draws, model.parameter_names.__getitem__)
    records = {
        name: _shaped(member, *draws.shape[:2], may_be_nan=True)
        for name, member in entry["sampler"].members().items()
    }
    weights, adjustment = _shaped(data["weights"], len(points)), _read_adjustment(entry)
    source = Source(model, is_pair, (points, *covariates), weights, records, adjustment)
    posterior = posterior_of(draws, entry["method"].value, source)
    return dataclasses.replace(posterior, notes=_texts(entry["notes"]))


def _example(kind: Kind, rotation: int) -> AbstractFamily:
    """A pair that stands for a candidate."""
    (pair,) = (own for own in kind.family.variants() if Kind.of(own) == kind)
    return pair.with_fields(rotation=rotation).in_float64()


def _options(entry: Entry, read: Read) -> list[Option]:
    pairs = list(map(read, entry.elements()))
    if not pairs or not all(isinstance(pair, AbstractPairCopula) for pair in pairs):
        raise entry.fault("must hold pair copulas")
    return [Option(Kind.of(pair), pair.rotation) for pair in pairs]


def _names(entry: Entry, dim: int) -> Names:
    return None if entry.value is None else checked_names(_texts(entry), dim, "names")


def _indices(entry: Entry, count: int, what: str, *shape: int | None) -> np.ndarray:
    array = _shaped(entry, *shape)
    if array.dtype.kind != "i" or not np.isin(array, range(count)).all():
        raise entry.fault(f"must count the {count} {what} from 0")
    return array


def _write_families(posterior: FamilyPosterior, write: Write) -> dict[str, Any]:
    options, theta, steps = draws_behind(posterior)
    return {
        "structure": write(posterior.structure),
        "names": None if posterior.names is None else list(posterior.names),
        "candidates": [write(_example(*option)) for option in options],
        "choices": write_array(posterior.choices, "the choices"),
        "draws": write_array(theta, "the draws"),
        **_write_adjustment(posterior.adjustment),
        **_write_steps(steps),
    }


def _read_families(entry: Entry, read: Read) -> FamilyPosterior:
    entry.allow("type", "structure", "names", "candidates", "choices", "draws", *_OPTIONAL)
    if not isinstance(structure := read(entry["structure"]), VineStructure):
        raise entry["structure"].fault("must be a structure")
    options, edges = _options(entry["candidates"], read), len(structure.edges)
    choices = _indices(entry["choices"], len(options), "candidates", None, None, edges)
    theta = _shaped(entry["draws"], *choices.shape, max(option.kind.size for option in options))
    names = _names(entry["names"], structure.dim)
    adjustment, steps = _read_adjustment(entry), _read_steps(entry, structure.dim)
    return family_posterior_of(structure, names, options, choices, theta, adjustment, steps)


def _write_structures(posterior: StructurePosterior, write: Write) -> dict[str, Any]:
    record = record_of(posterior)
    return {
        "dim": record.dim,
        "names": None if record.names is None else list(record.names),
        "candidates": [write(_example(*option)) for option in record.options],
        "edges": [[*edge.conditioned, *edge.conditioning_set] for edge in record.edges],
        "notes": list(posterior.notes),
        **_write_adjustment(posterior.adjustment),
        **_write_steps(record.steps),
        **{name: write_array(getattr(record, name), name) for name in _STRUCTURE_ARRAYS},
    }


def _read_structures(entry: Entry, read: Read) -> StructurePosterior:
    entry.allow(
        "type", "dim", "names", "candidates", "edges", "notes", *_OPTIONAL, *_STRUCTURE_ARRAYS
    )
    dim, options = entry["dim"].expect(int), _options(entry["candidates"], read)
    listed = [[v.expect(int) for v in edge.elements()] for edge in entry["edges"].elements()]
    edges = read_edges([(*own[:2], own[2:]) for own in listed], dim, None, "edges")
    vines = _indices(entry["vines"], len(edges), "edges", None, None)
    visits = _indices(entry["visits"], len(vines), "vines", None, None)
    shares = _shaped(entry["shares"], len(edges), len(options))
    record = StructureRecord(
        dim=dim,
        names=_names(entry["names"], dim),
        options=tuple(options),
        edges=tuple(edges),
        shares=shares,
        theta=_shaped(entry["theta"], *shares.shape, max(own.kind.size for own in options)),
        vines=vines,
        weights=_shaped(entry["weights"], len(vines)),
        visits=visits,
        choices=_indices(
            entry["choices"], len(options), "candidates", *visits.shape, vines.shape[1]
        ),
        steps=_read_steps(entry, dim),
    )
    return structure_posterior_of(record, _texts(entry["notes"]), _read_adjustment(entry))


_FORMS: dict[str, tuple[Callable[..., dict[str, Any]], Callable[..., Any]]] = {
    "regression": (_write_regression, _read_regression),
    "posterior": (_write_posterior, _read_posterior),
    "family_posterior": (_write_families, _read_families),
    "structure_posterior": (_write_structures, _read_structures),
}
"""The writer and the reader of each type of record."""
