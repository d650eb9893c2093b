"""Models made of other models, and users' own, in a file: the arguments of a constructor.

Each built-in type states its arguments here, so that a file does not depend on how a release
arranges the model in memory.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvine.data.matching import checked_names
from jaxvine.files.components import plain
from jaxvine.files.documents import Entry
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
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.shifted.base import AbstractShiftedVine, Network
from jaxvine.models.shifted.conditional import ConditionalVine
from jaxvine.models.shifted.nonsimplified import NonSimplifiedVine

_DTYPES = ("float64", "float32", "int64", "int32", "bool")


def write_array(array: Any, what: str, *, may_be_nan: bool = False) -> dict[str, Any]:
    """Its shape, its type, and its entries in one list, where `null` stands for NaN."""
    array = np.asarray(array)
    if array.dtype.name not in _DTYPES:
        raise ValueError(f"{what} holds {array.dtype}, but a model file only {list(_DTYPES)}.")
    flat = array.ravel().astype(int) if array.dtype == bool else array.ravel()
    if may_be_nan and np.isnan(flat).any():
        flat = np.where(np.isnan(flat), None, flat.astype(object))  # type: ignore[call-overload]
    return {"shape": list(array.shape), "dtype": array.dtype.name, "values": plain(flat, what)}


def read_array(entry: Entry, *, may_be_nan: bool = False) -> np.ndarray:
    """The inverse of `write_array`."""
    entry.allow("shape", "dtype", "values")
    if entry["dtype"].value not in _DTYPES:
        raise entry["dtype"].fault(f"must be one of {_DTYPES}")
    shape, values = entry["shape"].integers(), entry["values"]
    if min(shape, default=0) < 0 or len(values.expect(list)) != math.prod(shape):
        raise values.fault(f"does not fill the shape {shape}")
    if may_be_nan:
        values = Entry([math.nan if x is None else x for x in values.value], values.place)
    with entry.blamed():
        if entry["dtype"].value.startswith("int"):
            return np.array(values.integers(), entry["dtype"].value).reshape(shape)
        return values.numbers().astype(entry["dtype"].value).reshape(shape)


def _of_shifted(model: AbstractShiftedVine) -> dict[str, Any]:
    arguments: dict[str, Any] = {"vine": model.vine, "varying": model.varying}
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


def _shifted(family: Any, network: Any = None, **arguments: Any) -> AbstractModel:
    if network is None:
        return family(**arguments)
    sizes = [network[0][0].shape[1], *(len(bias) for _, bias in network)]
    blank = jax.eval_shape(lambda: Network(jax.random.key(0), sizes))
    weights = jax.tree.leaves(network)
    if [x.shape for x in jax.tree.leaves(blank)] != [x.shape for x in weights]:
        raise ValueError("the shapes of the network's layers do not fit together")
    return family(module=jax.tree.unflatten(jax.tree.structure(blank), weights), **arguments)


def _of_regimes(model: RegimeSwitchingVine) -> dict[str, Any]:
    # The way through the transition matrix would change the last digits.
    return {"vines": model.vines, "chain": model.parameters[model.submodel_spans[-1].stop :]}


def _regimes(vines: Any, chain: np.ndarray) -> RegimeSwitchingVine:
    model = RegimeSwitchingVine(vines)
    flat = np.append(model.parameters[: model.submodel_spans[-1].stop], chain)
    return model.with_parameters(flat.astype(chain.dtype)).with_fields(vines=model.vines)


def _of_mixture(model: Mixture) -> dict[str, Any]:
    # The way through the weights would change the last digits.
    return {"components": model.components, "shares": model.shares, "names": model.names}


def _mixture(components: Any, shares: np.ndarray, names: Any) -> Mixture:
    model = Mixture(components, names=names)
    if shares.shape[-1:] != (len(components) - 1,):
        raise ValueError(f"shares must hold {len(components) - 1} values; got {shares.shape}")
    return model.with_fields(shares=shares)


def _of_belief_net(net: BeliefNet) -> dict[str, Any]:
    arcs = [(*arc, pair) for arc, pair in zip(net.arcs, net.pairs, strict=True)]
    return {"arcs": arcs, "dim": net.dim, "names": net.names}


def _by_numbers(family: Any, names: Any, **arguments: Any) -> AbstractModel:
    """A file counts variables from 0. Names come last, as they too may look like numbers."""
    model = family(**arguments)
    return model if names is None else model.with_names(checked_names(names, model.dim, "names"))


def fields_of(model: AbstractModel) -> dict[str, Any]:
    """The arguments of a dataclass's own constructor."""
    return {
        field.name: getattr(model, field.name) for field in dataclasses.fields(model) if field.init
    }


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda model: {name: getattr(model, name) for name in names}


class Form(NamedTuple):
    """A class, the arguments of one of its models, and the model of such arguments."""

    family: type
    arguments: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any] | None = None


FORMS = {
    "conditional": Form(ConditionalVine, _of_shifted, partial(_shifted, ConditionalVine)),
    "non_simplified": Form(NonSimplifiedVine, _of_shifted, partial(_shifted, NonSimplifiedVine)),
    "time_varying": Form(TimeVaryingVine, _attributes("vine", "share", "decay")),
    "regime_switching": Form(RegimeSwitchingVine, _of_regimes, _regimes),
    "mixture": Form(Mixture, _of_mixture, _mixture),
    "serial": Form(SerialVine, _attributes("lags", "vine")),
    "stochastic": Form(StochasticVine, _attributes("vine", "spread", "persistence", "nodes")),
    "factor": Form(
        FactorCopula,
        _attributes("links", "second", "groups", "names"),
        partial(_by_numbers, FactorCopula),
    ),
    "archimedean": Form(ArchimedeanCopula, _attributes("pair", "dim", "names")),
    "belief_net": Form(BeliefNet, _of_belief_net, partial(_by_numbers, BeliefNet)),
    "continued": Form(Continued, _attributes("model", "past")),
    "regime_forecast": Form(RegimeForecast, _attributes("vines", "probabilities")),
    "serial_forecast": Form(SerialForecast, _attributes("window", "past_logits", "names")),
}
"""By the `type` of their records."""
