"""Checking, joining, picking and showing parameters."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.data.arrays import is_readable, is_traced
from jaxvine.numerics import xp
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import Numbers

_LISTED = 30


def require_domains(
    family: str, domains: Mapping[str, Domain], values: Iterable[ArrayLike]
) -> None:
    """Raise unless each concrete value lies in its domain."""
    for (name, domain), value in zip(domains.items(), values, strict=True):
        if is_readable(value) and not (inside := domain.contains(np.asarray(value))).all():
            wrong = np.extract(~inside, np.asarray(value))[0]
            raise ValueError(f"{family}: {name} must lie in {domain}; got {wrong}.")


def require_inside(
    groups: Mapping[Domain, np.ndarray], flat: Numbers, name: Callable[[int], str]
) -> None:
    """The same for a flat vector, given the places that have each domain."""
    for domain, places in groups.items() if is_readable(flat) else ():
        values = np.asarray(flat)[..., places]
        if not (inside := domain.contains(values)).all():
            wrong = tuple(np.argwhere(~inside)[0])
            raise ValueError(
                f"{name(places[wrong[-1]])} must lie in {domain}; got {values[wrong]}."
            )


def require_fields(model: eqx.Module, domains: Mapping[str, Domain]) -> None:
    """Raise unless a user's model declares its fields so that it can be compiled."""
    family = type(model).__name__
    traced = {field.name for field in dataclasses.fields(model) if not field.metadata.get("static")}
    for name, domain in domains.items():
        if name not in traced or not isinstance(domain, Domain):
            raise TypeError(
                f"{family}: domains must give a Domain to fields that are not static, "
                f"{sorted(traced)}; got {name!r}: {domain!r}."
            )
    for name in sorted(traced - domains.keys()):
        if not all(map(eqx.is_array, jax.tree.leaves(getattr(model, name)))):
            raise TypeError(
                f"{family}: {name} holds neither arrays nor models. List it in domains if it is a "
                "parameter, and otherwise declare it with equinox.field(static=True)."
            )


def require_broadcast(family: str, values: Mapping[str, ArrayLike]) -> None:
    """Raise unless the parameters have a common batch shape."""
    shapes = {name: np.shape(value) for name, value in values.items()}
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"{family}: the parameters' shapes must broadcast; got {found}.") from None


def show(value: object, *, longest: int = -1) -> str:
    """A parameter for a `repr`: a number, a vector of up to `longest` entries, or a shape."""
    if is_traced(value) or not isinstance(value, Array | np.ndarray | np.generic):
        return repr(value)
    if value.ndim == 1 and value.size <= longest:
        return f"[{', '.join(f'{entry:.6g}' for entry in np.asarray(value))}]"
    return f"{float(value):.6g}" if value.ndim == 0 else f"<array of shape {value.shape}>"


def listing(head: str, entries: Iterable[tuple[str, object]], count: int, noun: str) -> str:
    """The `repr` of a model of many pairs: a line for each of the first, with its label."""
    shown = list(itertools.islice(entries, _LISTED))
    width = max((len(label) for label, _ in shown), default=0)
    lines = [f"  {label:{width}}  {pair!r}" for label, pair in shown]
    more = [f"  ... and {count - _LISTED} more {noun}"] * (count > _LISTED)
    return "\n".join([head, *lines, *more])


def join(parts: Sequence[Numbers]) -> Any:
    """Concatenate along the last axis; on the host unless traced, to keep float64 digits."""
    parts = parts if is_traced(*parts) else [np.asarray(part) for part in parts]
    batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    wide = [xp.broadcast_to(part, batch + part.shape[-1:]) for part in parts]
    return xp.concatenate(wide, -1) if parts else np.zeros(0)


def tagged(name: str, place: object) -> str:
    """A parameter's name with a further place, such as `df[USD]` or `rho[0,1; regime 1]`."""
    return f"{name[:-1]}; {place}]" if name.endswith("]") else f"{name}[{place}]"


def parameter_mask(names: Sequence[str], chosen: object, argument: str) -> np.ndarray:
    """An argument such as `frozen`, which holds names or Booleans, as a mask over `names`."""
    chosen = list(chosen) if isinstance(chosen, Iterator) else chosen
    items = [] if chosen is None else [chosen] if isinstance(chosen, str) else chosen
    if isinstance(items, Iterable) and all(isinstance(item, str) for item in items):
        mask = np.zeros(len(names), bool)
        for item in items:
            matches = [item in (name, name.partition("[")[0]) for name in names]
            if not any(matches):
                raise ValueError(
                    f"{argument} has {item!r}, which is not in the model's parameter_names."
                )
            mask |= matches
        return mask
    mask = np.asarray(chosen)
    if mask.dtype != bool or mask.shape != (len(names),):
        raise ValueError(f"{argument} must hold names, or {len(names)} Booleans; got {chosen!r}.")
    return mask
