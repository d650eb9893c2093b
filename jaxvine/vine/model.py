"""The vine copula."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.data.arrays import as_parameter, float_dtype, is_traced, shape_tuple, to_logits
from jaxvine.data.cells import Cells
from jaxvine.data.module import HashableModule
from jaxvine.data.options import require_key
from jaxvine.data.probabilities import logistic_noise, to_interior_probability, to_probability
from jaxvine.data.tables import (
    Names,
    checked_names,
    in_order,
    is_frame,
    read_table,
    variable_indices,
)
from jaxvine.numerics.host import on_host
from jaxvine.numerics.sobol import shifted_logits, sobol_bits
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.kinds import Kind
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure, depth
from jaxvine.vine import conditional, conditional_margin, engine, orthants
from jaxvine.vine.assembly import arranged, checked_pairs, elliptical
from jaxvine.vine.events import read_event
from jaxvine.vine.layout import Layout

Given = Mapping[Any, Any]

_EDGES_SHOWN = 30


class VineCopula(HashableModule):
    """A regular vine copula: an immutable pytree with all its parameters in one leaf.

    The density is the product, over the edges `a,b | D`, of `c(F(u_a | u_D), F(u_b | u_D))`
    (Aas et al., 2009). Points have shape `(..., dim)`; tables are matched by name if the vine
    has names.

    Args:
        structure: The trees.
        pairs: `pairs[tree][edge]`, in the order of `structure.trees`. Fewer trees than the
            structure has make a truncated vine.
        names: A name for each variable.

    Attributes:
        parameters: All parameters on the natural scale, in (tree, edge, parameter) order
            along the last axis. Leading axes broadcast against the rows.

    Examples:
        >>> from jaxvine import Clayton, Gaussian
        >>> vine = VineCopula(VineStructure.dvine([0, 1, 2]), [[Gaussian(0.5), Clayton(2.0)]])
        >>> vine.sample(jax.random.key(0), (100,)).shape
        (100, 3)
    """

    parameters: Float[Array, "*batch parameters"]
    _tables: tuple[tuple[Array, ...], ...]
    _layout: Layout = eqx.field(static=True)

    def __init__(
        self,
        structure: VineStructure,
        pairs: Sequence[Sequence[AbstractPairCopula]],
        names: Sequence[str] | None = None,
    ) -> None:
        flat = checked_pairs(structure, pairs)
        if len(pairs) < structure.truncation_level:
            structure = structure.truncate(len(pairs))
        labels = None if names is None else checked_names(names, structure.dim, "names")
        kinds = [Kind.of(pair) for pair in flat]
        self._layout = layout = Layout(structure, kinds, [pair.rotation for pair in flat], labels)
        self.parameters = _stack([value for pair in flat for value in pair._values], -1)
        members = [
            [flat[e] for e in np.flatnonzero(layout.kind_index == k)]
            for k in range(len(layout.kinds))
        ]
        self._tables = tuple(
            tuple(_stack(tables, 0) for tables in zip(*map(kind.tables_of, group), strict=True))
            for kind, group in zip(layout.kinds, members, strict=True)
        )

    @classmethod
    def from_correlation(
        cls,
        correlation: Any,
        df: ArrayLike | None = None,
        *,
        structure: VineStructure | None = None,
        names: Sequence[str] | None = None,
    ) -> "VineCopula":
        """The multivariate Gaussian copula or, with `df`, the t copula, as a vine.

        Each edge has its partial correlation, and a t edge of tree `k` has `df + k` degrees of
        freedom; `fit(..., tie_df=True)` keeps them so.

        Args:
            correlation: The correlation matrix; a table's columns give the names.
            df: The degrees of freedom.
            structure: Any full vine gives the same copula; by default a D-vine.
            names: A name for each variable.
        """
        if is_frame(correlation) and set(getattr(correlation, "index", ())) == set(
            correlation.columns
        ):
            correlation = correlation.loc[correlation.columns]
        matrix, columns = read_table(correlation, "correlation")
        structure = structure or VineStructure.dvine(range(max(matrix.shape, default=1)))
        pairs = elliptical(structure, matrix, df)
        return cls(structure, pairs, columns if names is None else names)

    @property
    def structure(self) -> VineStructure:
        """The trees, as far as they have pairs."""
        return self._layout.structure

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.structure.dim

    @property
    def names(self) -> Names:
        """The names of the variables, if they have any."""
        return self._layout.names

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The edges of all trees, one tree after the other."""
        return self.structure.edges

    @property
    def pairs(self) -> tuple[tuple[AbstractPairCopula, ...], ...]:
        """The pair copulas, as `pairs[tree][edge]`."""
        return tuple(tuple(map(self._pair, tree)) for tree in self._layout.plan.trees)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each of the `parameters`, such as `rho[USD,JPY | GBP]`."""
        return self._layout.parameter_names

    def _pair(self, edge: int) -> AbstractPairCopula:
        layout = self._layout
        values = [self.parameters[..., k] for k in range(*layout.offsets[edge : edge + 2])]
        tables = [t[layout.table_index[edge]] for t in self._tables[layout.kind_index[edge]]]
        return layout.edge_kinds[edge].build(values, tables, layout.rotations[edge])

    def _with_leaf(self, parameters: Any) -> "VineCopula":
        leaves, definition = jax.tree.flatten(self)
        return jax.tree.unflatten(definition, [parameters, *leaves[1:]])

    def with_parameters(self, flat: ArrayLike) -> "VineCopula":
        """The same vine with other `parameters`; concrete values are validated."""
        values, layout = as_parameter(in_order(flat, lambda: self.parameter_names)), self._layout
        if values.shape[-1:] != (layout.offsets[-1],):
            raise ValueError(
                f"flat must hold {layout.offsets[-1]} values on its last axis; "
                f"got shape {values.shape}."
            )
        for domain, indices in () if is_traced(values) else layout.domain_groups.items():
            group = np.asarray(values)[..., indices]
            for place in np.argwhere(~domain.contains(group))[:1]:
                name = self.parameter_names[indices[place[-1]]]
                raise ValueError(f"{name} must lie in {domain}; got {group[tuple(place)]}.")
        return self._with_leaf(values)

    def truncate(self, level: int) -> "VineCopula":
        """The vine of the first `level` trees; later ones become independence, at no cost."""
        return VineCopula(self.structure, self.pairs[: depth(self.dim, level, "level")], self.names)

    def reorder(self, start: Sequence[int | str]) -> "VineCopula":
        """The same copula, simulated in an order that begins with the variables of `start`.

        `structure.sampling_orders()` lists the possible orders. The order of `parameters` changes.
        """
        indices = variable_indices(start, self.dim, self.names, "start")
        return self._rearranged(self.structure.reorder(indices))

    def _rearranged(self, structure: VineStructure) -> "VineCopula":
        if structure == self.structure:
            return self
        pairs = {edge: self._pair(index) for index, edge in enumerate(self.edges)}
        return VineCopula(structure, arranged(structure, pairs), self.names)

    def _program(self, *, inverse: bool = False) -> tuple[tuple[Kind, ...], engine.Program]:
        program = engine.program(self._layout, self.parameters, self._tables, inverse=inverse)
        return self._layout.kinds, program

    def _logits(self, u: ArrayLike) -> Array:
        return to_logits(u, self.dim, self.names)

    def _cell_log_prob(self, ends: Array, discrete: Sequence[bool]) -> Array:
        """For the logits `(..., dim, 2)` of upper and lower ends."""
        program = engine.cell_program(self._layout, self._program()[1], discrete)
        return engine.cell_log_density(*program, ends)

    def log_prob(self, u: ArrayLike | Cells) -> Float[Array, "*batch"]:
        """The log density of each row.

        With discrete columns it is the log of the row's probability, less the logs of the
        marginal probabilities.
        """
        if isinstance(u, Cells):
            cells = u.matched(self.names, "u", self.dim)
            return self._cell_log_prob(cells.logits(self.dim, "u"), cells.discrete)
        return engine.log_density(*self._program(), self._logits(u))

    def scores(self, u: ArrayLike) -> Float[Array, "*batch parameters"]:
        """The gradient of each row's log density in `parameters`, for the price of one gradient."""
        return engine.scores(*self._program(), np.flatnonzero(self._layout.used), self._logits(u))

    def hessian(self, u: ArrayLike, *, weights: ArrayLike | None = None) -> np.ndarray:
        """The exact Hessian of the log-likelihood (the sum over rows) in `parameters`.

        Equal to `jax.hessian` but far cheaper, because it skips every pair of parameters that
        cannot interact. It computes in float64 and cannot be traced.
        """
        from jaxvine.vine.curvature import hessian

        return hessian(self, u, weights)

    def cdf(
        self,
        u: ArrayLike,
        *,
        key: Array | None = None,
        draws: int = 4096,
        return_error: bool = False,
    ) -> Any:
        """`P(U <= u)` for each row, by quasi-Monte Carlo; differentiable in `u` and `parameters`.

        Args:
            u: The points.
            key: Randomises the quasi-random points; by default they are always the same.
            draws: How many of them; each costs each row about as much as two samples.
            return_error: Whether to return the standard error as well, as `(cdf, error)`.
        """
        key = jax.random.key(0) if key is None else key
        require_key(key)
        value, error = orthants.cdf(self, self._logits(u), key, draws)
        return (value, error) if return_error else value

    def rosenblatt(self, u: ArrayLike) -> Float[Array, "*batch dim"]:
        """Map draws from the vine to independent uniforms.

        Column `order[k]` of the result is the cdf of that variable given `order[k + 1:]`.
        """
        return to_probability(engine.rosenblatt_logits(*self._program(), self._logits(u)))

    def inverse_rosenblatt(self, u: ArrayLike) -> Float[Array, "*batch dim"]:
        """Map independent uniforms to draws from the vine."""
        logits = engine.inverse_rosenblatt_logits(*self._program(inverse=True), self._logits(u))
        return to_probability(logits)

    def sample(
        self,
        key: Array,
        sample_shape: int | Sequence[int] = (),
        *,
        quasi: bool = False,
        sharding: jax.NamedSharding | None = None,
    ) -> Float[Array, "... dim"]:
        """Draws of shape `(*sample_shape, *batch, dim)`, differentiable in the parameters.

        Args:
            key: A JAX random key.
            sample_shape: The number of draws, or their shape.
            quasi: Whether to transform randomised Sobol points, which make averages converge
                faster than independent draws do, most of all for a power of 2 of them.
            sharding: How to spread the rows over devices. It does not change the draws.
        """
        require_key(key)
        size, batch = shape_tuple(sample_shape), self.parameters.shape[:-1]
        shape, dtype = (*size, *batch, self.dim), float_dtype(self.parameters)
        if quasi:
            bits = sobol_bits(math.prod(size), self.dim)[:, np.argsort(self.structure.order[::-1])]
            noise = shifted_logits(key, bits, batch, dtype)
            noise = jax.device_put(
                (np.asarray(noise) if on_host(noise) else noise).reshape(shape), sharding
            )
        else:
            noise = logistic_noise(key, shape, dtype, sharding)
        logits = engine.inverse_rosenblatt_logits(*self._program(inverse=True), noise)
        return to_interior_probability(logits)

    def sample_conditional(
        self,
        key: Array,
        given: Given,
        sample_shape: int | Sequence[int] = (),
        *,
        within: Given | None = None,
    ) -> Float[Array, "... dim"]:
        """Draws of all variables given some, with shape `(*sample_shape, *batch, dim)`.

        They are exact and differentiable if the given variables start a sampling order. For
        any other set they come from sequential Monte Carlo, which warns if it mixes poorly
        (unless it is being traced).

        Args:
            key: A JAX random key.
            given: Variables and their values, in (0, 1). Arrays of values broadcast to `batch`.
            sample_shape: The number of draws, or their shape.
            within: Variables and ranges `(low, high)` that they lie in; `None` is no limit.
        """
        require_key(key)
        event = read_event(self, given, within)
        return conditional.sample(self, key, event, shape_tuple(sample_shape))

    def conditional_cdf(
        self,
        variable: int | str,
        value: ArrayLike,
        given: Given,
        *,
        within: Given | None = None,
        key: Array | None = None,
        draws: int = 20_000,
    ) -> Float[Array, "*batch"]:
        """`P(variable <= value | given)`; see `sample_conditional` for `given` and `within`.

        No simulation is needed if `variable` and the given ones together start a sampling
        order. Otherwise, and with `within`, it is estimated from `draws` draws made with `key`.
        """
        arguments = variable, value, given, within, key, draws
        return conditional_margin.evaluate(self, *arguments, inverse=False)

    def conditional_quantile(
        self,
        variable: int | str,
        level: ArrayLike,
        given: Given,
        *,
        within: Given | None = None,
        key: Array | None = None,
        draws: int = 20_000,
    ) -> Float[Array, "*batch"]:
        """The value at which `conditional_cdf` is `level`."""
        arguments = variable, level, given, within, key, draws
        return conditional_margin.evaluate(self, *arguments, inverse=True)

    def __repr__(self) -> str:
        head = (
            f"VineCopula(dim={self.dim}, trees={self.structure.truncation_level}, "
            f"parameters={self._layout.offsets[-1]})"
        )
        if is_traced(self.parameters) or not isinstance(self.parameters, Array | np.ndarray):
            return head
        host, edges = jax.device_get(self), self.edges[:_EDGES_SHOWN]
        labels = [edge.label(self.names) for edge in edges]
        width = max(map(len, labels), default=0)
        lines = [
            f"  tree {edge.tree}  {label:{width}}  {host._pair(index)!r}"
            for index, (edge, label) in enumerate(zip(edges, labels, strict=True))
        ]
        if len(self.edges) > _EDGES_SHOWN:
            lines.append(f"  ... and {len(self.edges) - _EDGES_SHOWN} more edges")
        return "\n".join([head, *lines])


def _stack(arrays: Sequence[Any], axis: int) -> Any:
    """Stack on the host unless a value is traced, so that float64 digits are kept."""
    xp: Any = jnp if is_traced(*arrays) else np
    return xp.stack(xp.broadcast_arrays(*arrays), axis) if arrays else np.zeros(0)
