"""The first part of a model's contract: its parameters, as one flat vector."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jaxvine.core.module import HashableModule, derived, internal
from jaxvine.core.parameters import join, require_domains, require_inside, show, tagged
from jaxvine.data.arrays import as_parameter, float_dtype, is_traced
from jaxvine.data.frames import is_series
from jaxvine.data.matching import in_order
from jaxvine.numerics.domains import Domain, group_by_domain
from jaxvine.numerics.host import Numbers

Model = TypeVar("Model", bound="Parametrised")


def _is_model(node: object) -> bool:
    return isinstance(node, Parametrised)


class Parametrised(HashableModule):
    """A pytree whose fields hold parameters, and further models whose parameters come first."""

    domains: ClassVar[dict[str, Domain]] = {}
    # Whether the parameters may have leading axes, which broadcast against the rows.
    allows_batches: ClassVar[bool] = False
    _is_container: ClassVar[bool] = False
    """Whether `unconstrain` passes through it, as through a user's module."""

    def __check_init__(self) -> None:
        fields = self.parameter_fields
        for name in fields:
            if not eqx.is_inexact_array(value := getattr(self, name)):
                object.__setattr__(self, name, as_parameter(value))
        require_domains(type(self).__name__, fields, (getattr(self, name) for name in fields))

    @derived
    def parameters(self) -> Float[Array, "*batch parameters"]:
        """All parameters on their natural scale, in the order of `parameter_names`."""
        own = (
            getattr(self, name).reshape(*_batch_of(getattr(self, name), shape), math.prod(shape))
            for name, shape in self.field_shapes.items()
        )
        return join([*(part.parameters for part in self.submodels), *own])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each of the `parameters`."""
        parts = self._placed_parts
        inner = (
            name if len(parts) == 1 else tagged(name, place)
            for place, part in parts
            for name in part.parameter_names
        )
        own = (
            tagged(name, ",".join(map(str, index))) if index else name
            for name, shape in self.field_shapes.items()
            for index in np.ndindex(shape)
        )
        return (*inner, *own)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of `parameters`."""
        inner = (part.batch_shape for part in self.submodels)
        own = (_batch_of(getattr(self, name), shape) for name, shape in self.field_shapes.items())
        return jnp.broadcast_shapes(*inner, *own)

    def with_parameters(self, flat: ArrayLike) -> Self:
        """The same model with other `parameters`; concrete values are validated.

        Args:
            flat: Values on their natural scale, in the order of `parameter_names`, or a pandas
                series with those labels. A model that takes batches takes leading axes too.

        Returns:
            A copy of the model.

        Raises:
            ValueError: If a value lies outside its domain, or their number is wrong.
        """
        if is_series(flat):
            flat = in_order(flat, self.parameter_names, None, "The parameters")
        values = as_parameter(flat)
        count = len(self.flat_domains)
        if values.shape[-1:] != (count,) or (values.ndim > 1 and not self.allows_batches):
            raise ValueError(
                f"flat must hold {count} values{' on its last axis' * self.allows_batches} for "
                f"{type(self).__name__}; got shape {values.shape}."
            )
        require_inside(self.domain_groups, values, lambda k: self.parameter_names[k])
        model = self.with_flat(values)
        model.require_consistent()
        return model

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            if isinstance(value, tuple):
                return f"[{', '.join(map(shown, value))}]"
            return show(value, longest=5).partition("\n")[0]

        fields = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        entries = [f"{k}={shown(v)}" for k in fields if (v := getattr(self, k)) is not None]
        return f"{type(self).__name__}({', '.join(entries)})"

    # What a model states if its parameters are not simply the fields in `domains`.

    @property
    @internal
    def parameter_fields(self) -> Mapping[str, Domain]:
        """The domain of each field that holds parameters itself, and no model."""
        return self.domains

    @property
    @internal
    def field_shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each of the `parameter_fields`, without any batch axes."""
        return {name: np.shape(getattr(self, name)) for name in self.parameter_fields}

    @property
    @internal
    def flat_domains(self) -> tuple[Domain, ...]:
        """The domain of each of the `parameters`."""
        inner = (domain for part in self.submodels for domain in part.flat_domains)
        fields = zip(self.parameter_fields.values(), self.field_shapes.values(), strict=True)
        own = (domain for domain, shape in fields for _ in range(math.prod(shape)))
        return (*inner, *own)

    @property
    @internal
    def domain_groups(self) -> Mapping[Domain, np.ndarray]:
        """For each distinct domain, the places of the `parameters` that have it."""
        return group_by_domain(self.flat_domains)

    @internal
    def with_flat(self, flat: Numbers) -> Self:
        """The same model with these `parameters`, which are not validated."""
        start = 0

        def take(shape: tuple[int, ...]) -> Numbers:
            nonlocal start
            start += (size := math.prod(shape))
            return flat[..., start - size : start].reshape((*flat.shape[:-1], *shape))

        model = map_parts(lambda part: part.with_flat(take((len(part.flat_domains),))), self)
        return model.with_fields(**{name: take(shape) for name, shape in self.field_shapes.items()})

    @internal
    def require_consistent(self) -> None:
        """Raise if parameters, each in its domain, do not go together."""
        for part in self.submodels:
            part.require_consistent()

    # What the package does with any model.

    @derived
    @internal
    def submodels(self) -> list["Parametrised"]:
        """The models in its fields, in the order of their parameters."""
        return list(filter(_is_model, jax.tree.leaves(self, is_leaf=_inside(self))))

    @property
    @internal
    def submodel_spans(self) -> list[slice]:
        """Where the parameters of each of the `submodels` stand among all."""
        ends = np.cumsum([0, *(len(part.flat_domains) for part in self.submodels)]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    @internal
    def float_type(self) -> np.dtype:
        """The precision in which JAX computes with its leaves."""
        return float_dtype(*(x for x in jax.tree.leaves(self) if eqx.is_array(x) and x.size))

    @internal
    def with_fields(self, **fields: object) -> Self:
        """A copy, made without the constructor and its checks."""
        model = object.__new__(type(self))
        for name in self.__dataclass_fields__.keys() & vars(self).keys():
            object.__setattr__(model, name, fields.get(name, getattr(self, name)))
        return model

    @internal
    def in_precision(self, dtype: DTypeLike) -> Self:
        """The same model with its floating-point leaves as JAX arrays of this precision."""
        return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, self)

    @internal
    def in_float64(self) -> Self:
        """The same model with NumPy leaves in double precision."""
        return jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, self)

    @internal
    def require_single(self) -> None:
        """Raise unless the model has one concrete set of parameters."""
        if is_traced(*jax.tree.leaves(self)):
            raise TypeError(
                "The model is traced, but this function needs concrete values. For maximum "
                "likelihood under jit or vmap, use jaxvine.ml.maximize."
            )
        if self.batch_shape:
            shape = self.parameters.shape
            raise ValueError(f"The model must have one set of parameters; got shape {shape}.")

    @property
    def _placed_parts(self) -> list[tuple[str, "Parametrised"]]:
        """The models in its fields, each with the way to it, such as `vines 0`."""
        return [
            (jax.tree_util.keystr(path, simple=True, separator=" "), node)
            for path, node in jax.tree.leaves_with_path(self, is_leaf=_inside(self))
            if _is_model(node)
        ]


def map_parts(function: Callable[[Any], Parametrised], model: Model) -> Model:
    """Apply the function to each of the `submodels`."""
    return jax.tree.map(
        lambda node: function(node) if _is_model(node) else node, model, is_leaf=_inside(model)
    )


def _inside(model: Parametrised) -> Callable[[object], bool]:
    """The test for the modules that a model's fields hold."""
    return lambda node: node is not model and isinstance(node, eqx.Module)


def _batch_of(value: Numbers, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of a field that come before its own `shape`."""
    return np.shape(value)[: np.ndim(value) - len(shape)]
