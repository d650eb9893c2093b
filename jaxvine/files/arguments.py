"""Models made of other models, and users' own, in a file: the arguments of a constructor.

Each built-in type states its arguments here, so that a file does not depend on how a release
arranges the model in memory.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxvine.data.matching import Names, checked_names
from jaxvine.files.documents import Record
from jaxvine.model import AbstractModel
from jaxvine.models.archimedean.model import ArchimedeanCopula
from jaxvine.models.belief_net.model import BeliefNet
from jaxvine.models.dynamics.base import Continued
from jaxvine.models.dynamics.regimes import RegimeForecast, RegimeSwitchingVine
from jaxvine.models.dynamics.serial import SerialVine
from jaxvine.models.dynamics.stochastic import StochasticVine
from jaxvine.models.dynamics.time_varying import TimeVaryingVine
from jaxvine.models.dynamics.window import SerialForecast
from jaxvine.models.factor import FactorCopula
from jaxvine.models.grouped.effects import Effects
from jaxvine.models.grouped.labels import Label
from jaxvine.models.grouped.model import GroupedVine
from jaxvine.models.grouped.shifts import Shifts
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.shifted.base import AbstractShiftedVine, Network
from jaxvine.models.shifted.conditional import ConditionalVine
from jaxvine.models.shifted.nonsimplified import NonSimplifiedVine
from jaxvine.models.vine.model import VineCopula

Constructor = Callable[..., AbstractModel]


def _of_shifted(model: AbstractShiftedVine) -> Record:
    arguments: Record = {"vine": model.vine, "varying": model.varying}
    if isinstance(model, ConditionalVine):
        arguments["covariates"] = model.covariates
    if model.module is None:
        return arguments | {"slopes": model.slopes}
    if type(model.module) is not Network:
        raise ValueError(
            f"its module is a {type(model.module).__name__}, and a file holds no code. Save that "
            "of with_network, or use equinox.tree_serialise_leaves."
        )
    return arguments | {"network": [(layer.weight, layer.bias) for layer in model.module.layers]}


def _shifted(
    family: Constructor, network: Sequence[Sequence[np.ndarray]] | None = None, **arguments: object
) -> AbstractModel:
    if network is None:
        return family(**arguments)
    sizes = [network[0][0].shape[1], *(len(bias) for _, bias in network)]
    blank = jax.eval_shape(lambda: Network(jax.random.key(0), sizes))
    weights = jax.tree.leaves(network)
    if [x.shape for x in jax.tree.leaves(blank)] != [x.shape for x in weights]:
        raise ValueError("the shapes of the network's layers do not fit together")
    return family(module=jax.tree.unflatten(jax.tree.structure(blank), weights), **arguments)


def _of_regimes(model: RegimeSwitchingVine) -> Record:
    # The way through the transition matrix would change the last digits.
    return {"vines": model.vines, "chain": model.parameters[model.submodel_spans[-1].stop :]}


def _regimes(vines: Sequence[VineCopula], chain: np.ndarray) -> RegimeSwitchingVine:
    model = RegimeSwitchingVine(vines)
    flat = np.append(model.parameters[: model.submodel_spans[-1].stop], chain)
    return model.with_parameters(flat.astype(chain.dtype)).with_fields(vines=model.vines)


def _mixture(components: Sequence[AbstractModel], shares: np.ndarray, names: Names) -> Mixture:
    model = Mixture(components, names=names)
    if shares.shape[-1:] != (len(components) - 1,):
        raise ValueError(f"shares must hold {len(components) - 1} values; got {shares.shape}")
    return model.with_fields(shares=shares)


def _of_belief_net(net: BeliefNet) -> Record:
    arcs = [(*arc, pair) for arc, pair in zip(net.arcs, net.pairs, strict=True)]
    return {"arcs": arcs, "dim": net.dim, "names": net.names}


def _of_grouped(model: GroupedVine) -> Record:
    def of_effects(effects: Effects) -> Sequence[object]:
        return effects.intercept, effects.terms, effects.tables

    shifts = model.shifts
    return _attributes("vines", "split", "vine_of", "effective_parameters")(model) | {
        "labels": [(own.variable, own.shares, *of_effects(own.effects)) for own in model.labels],
        "shifted": shifts.variables,
        "links": shifts.links,
        "loc": of_effects(shifts.loc),
        "log_scale": of_effects(shifts.log_scale),
    }


def _grouped(
    labels: Sequence[tuple],
    shifted: tuple[int, ...],
    links: np.ndarray,
    loc: tuple,
    log_scale: tuple,
    **others: object,
) -> AbstractModel:
    chain = tuple(Label(j, shares, Effects(*effects)) for j, shares, *effects in labels)
    shifts, family = (
        Shifts(shifted, links, Effects(*loc), Effects(*log_scale)),
        cast(Constructor, GroupedVine),
    )
    return family(labels=chain, shifts=shifts, **others)


def _by_numbers(family: Constructor, names: Names, **arguments: object) -> AbstractModel:
    """A file counts variables from 0. Names come last, as they too may look like numbers."""
    model = family(**arguments)
    return model if names is None else model.with_names(checked_names(names, model.dim, "names"))


def _attributes(*names: str) -> Callable[..., Record]:
    return lambda model: {name: getattr(model, name) for name in names}


class Form(NamedTuple):
    """A class, the arguments of one of its models, and the model of such arguments."""

    family: type
    arguments: Callable[..., Record]
    build: Constructor | None = None


FORMS = {
    "conditional": Form(ConditionalVine, _of_shifted, partial(_shifted, ConditionalVine)),
    "non_simplified": Form(NonSimplifiedVine, _of_shifted, partial(_shifted, NonSimplifiedVine)),
    "time_varying": Form(TimeVaryingVine, _attributes("vine", "share", "decay")),
    "regime_switching": Form(RegimeSwitchingVine, _of_regimes, _regimes),
    # The way through the weights would change the last digits.
    "mixture": Form(Mixture, _attributes("components", "shares", "names"), _mixture),
    "serial": Form(SerialVine, _attributes("lags", "vine")),
    "stochastic": Form(StochasticVine, _attributes("vine", "spread", "persistence", "nodes")),
    "factor": Form(
        FactorCopula,
        _attributes("links", "second", "groups", "names"),
        partial(_by_numbers, FactorCopula),
    ),
    "archimedean": Form(ArchimedeanCopula, _attributes("pair", "dim", "names")),
    "belief_net": Form(BeliefNet, _of_belief_net, partial(_by_numbers, BeliefNet)),
    "grouped": Form(GroupedVine, _of_grouped, _grouped),
    "continued": Form(Continued, _attributes("model", "past")),
    "regime_forecast": Form(RegimeForecast, _attributes("vines", "probabilities")),
    "serial_forecast": Form(SerialForecast, _attributes("window", "past_logits", "names")),
}
"""By the `type` of their records."""


def kind_and_arguments(model: AbstractModel) -> tuple[str, Record]:
    """The type of a model's record, and its arguments; those of a user's model are its fields."""
    for kind, form in FORMS.items():
        if type(model) is form.family:
            return kind, form.arguments(model)
    names = (field.name for field in dataclasses.fields(model) if field.init)
    return "custom", _attributes(*names)(model)
