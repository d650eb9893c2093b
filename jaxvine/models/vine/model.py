"""The vine copula."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.core.model import AbstractModel, Block, Outline
from jaxvine.core.parameters import listing
from jaxvine.core.protocol import effective_parameters, label_of, require_single
from jaxvine.data.arrays import float_dtype, is_traced, shape_tuple, to_logits
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import censor
from jaxvine.data.frames import is_frame
from jaxvine.data.limits import Box, read_unit_box, reported
from jaxvine.data.matching import Names, aligned, checked_names, row_labels, variable_indices
from jaxvine.data.options import require_key
from jaxvine.data.probabilities import logistic_noise, to_interior_probability, to_probability
from jaxvine.data.tables import read_table
from jaxvine.engine import curvature, evaluation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.layout import Layout
from jaxvine.kernels.placement import on_device
from jaxvine.models.vine import boxes, conditional, conditional_margin, imputation
from jaxvine.models.vine.assembly import assembled, checked_pairs, elliptical, rearranged
from jaxvine.models.vine.events import Event, read_event
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import on_host
from jaxvine.numerics.sobol import shifted_logits, sobol_bits
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure, depth

Given = Mapping[Any, Any]


class VineCopula(AbstractModel):
    """A regular vine copula: an immutable pytree with all its parameters in one leaf.

    The density is a product of pair copulas, one for each edge `a,b | D` (Aas et al., 2009):

        c(u) = prod_edges c_{a,b|D}(F(u_a | u_D), F(u_b | u_D)).

    Each `F` is an h-function of a pair in the tree before. A pair depends on `u_D` only through
    these arguments, which is the simplifying assumption. Points have shape `(..., dim)`; tables
    are matched by name if the vine has names.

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

    _broadcasts = _takes_cells = True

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
        vine = assembled(structure, flat, labels)
        self.parameters, self._tables, self._layout = vine.parameters, vine.tables, vine.layout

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

        Returns:
            A vine of `Gaussian` pairs or, with `df`, of `StudentT` pairs.
        """
        if row_labels(correlation) is not None and is_frame(correlation):
            correlation = aligned(correlation, correlation.columns, "correlation")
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
        return tuple(tuple(map(self._arrays.pair, tree)) for tree in self._layout.plan.trees)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each of the `parameters`, such as `rho[USD,JPY | GBP]`."""
        return self._layout.parameter_names

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of `parameters`."""
        return self.parameters.shape[:-1]

    def truncate(self, level: int) -> "VineCopula":
        """The vine of the first `level` trees; later ones become independence, at no cost.

        Args:
            level: The number of trees to keep; 0 gives the independence copula.

        Returns:
            A vine with those trees and their pairs.
        """
        return VineCopula(self.structure, self.pairs[: depth(self.dim, level, "level")], self.names)

    def reorder(self, start: Sequence[int | str]) -> "VineCopula":
        """The same copula, simulated in an order that begins with the variables of `start`.

        `structure.sampling_orders()` lists the possible orders. The order of `parameters` changes.

        Args:
            start: The variables to simulate first, in their order, by name or number.

        Returns:
            A vine with the same edges and the same density.

        Raises:
            ValueError: If no sampling order begins with `start`.
        """
        indices = variable_indices(start, self.dim, self.names, "start")
        return self._having(rearranged(self._arrays, self.structure.reorder(indices)))

    @property
    def _arrays(self) -> VineArrays:
        return VineArrays(self.parameters, self._tables, self._layout)

    def _having(self, vine: VineArrays) -> Self:
        return self._with_fields(
            parameters=vine.parameters, _tables=vine.tables, _layout=vine.layout
        )

    def _with_flat(self, flat: Any) -> Self:
        return self._with_fields(parameters=flat)

    @property
    def _flat_domains(self) -> tuple[Domain, ...]:
        return self._layout.domains

    @property
    def _domain_groups(self) -> Mapping[Domain, np.ndarray]:
        return self._layout.domain_groups

    def _effective_parameters(self) -> float:
        gridded = (edge for edge, kind in enumerate(self._layout.edge_kinds) if kind.tables)
        return sum(effective_parameters(self._arrays.pair(edge)) for edge in gridded)

    def _named(self, names: Names) -> Self:
        if names == self.names:
            return self
        own = self._layout
        return self._with_fields(
            _layout=Layout(own.structure, own.edge_kinds, own.rotations, names)
        )

    def _outline(self) -> Outline:
        blocks = [
            Block(
                (str(edge.tree), edge.label(self.names), label_of(pair)),
                tuple(pair.domains),
                pair,
                (edge.tree,) * max(1, len(pair.domains)),  # independence has a row too
            )
            for edge, pair in zip(self.edges, itertools.chain(*self.pairs), strict=True)
        ]
        return Outline(f"Vine copula of {self.dim} variables", ("tree", "edge", "family"), blocks)

    def _read(self, data: Any, argument: str) -> Any:
        if isinstance(data, Cells):
            return data.matched(self.names, argument, self.dim)
        return to_logits(data, self.dim, self.names, argument)

    def _logits(self, u: ArrayLike) -> Array:
        return to_logits(u, self.dim, self.names)

    def _log_prob(self, points: Any, /, *covariates: Array) -> Array:
        if isinstance(points, Cells):
            ends = points.logits(self.dim, "u")
            if imputation.needs_integral(self._layout, points):
                return imputation.log_prob(self._arrays, points, "marginalize")
            return self._cell_log_prob(ends, points.discrete)
        return self._arrays.log_density(points)

    def _cell_log_prob(self, ends: Any, discrete: Sequence[bool]) -> Array:
        return self._arrays.cell_log_density(ends, discrete)

    # A vine that was fitted to discrete columns has its own versions of these five.

    def _continuous(self) -> "VineCopula":
        """The vine of these pairs on continuous variables."""
        return self

    def _from_noise(self, noise: Array) -> Array:
        """The logits of draws, from those of independent uniforms."""
        return self._arrays.inverse_rosenblatt(noise)

    def _box_probability(self, box: Box, key: Array | None, draws: int) -> tuple[Array, Array]:
        """The probability of a box of logits, and its standard error."""
        return boxes.integrate(self._arrays, box, key, draws)

    def _conditional_logits(self, key: Array, event: Event, shape: tuple[int, ...]) -> Array:
        """The logits of draws given an event."""
        return conditional.sample_logits(self._arrays, key, event, shape)

    def _marginal_logits(
        self, index: int, at: Array, event: Event, key: Array | None, draws: int, inverse: bool
    ) -> Array:
        """The cdf of one variable given an event, or its `inverse`, from logits to logits."""
        arguments = index, at, event, key, draws
        return conditional_margin.evaluate_logits(self._arrays, *arguments, inverse=inverse)

    def log_prob(
        self,
        u: ArrayLike | Cells,
        *,
        censored: Mapping[int | str, Any] | None = None,
        missing: Literal["raise", "marginalize"] = "raise",
    ) -> Float[Array, "*batch"]:
        """The log density of each row.

        With discrete columns it is the log of the row's probability, less the logs of the
        marginal probabilities; see Panagiotelis et al. (2011) for vines of discrete data.

        Args:
            u: The points, or cells from `pseudo_observations`.
            censored: For some columns, a flag for each row: 0 if the value is exact, 1 or True if
                it is a lower bound, and -1 if it is an upper bound. A bound is a cell that reaches
                to 1 or to 0. If the vine is conditional on a censored variable, the mean over
                that cell is a numerical integral, which cannot be traced.
            missing: `"marginalize"` gives an incomplete row the density of the values that it
                has. That is a numerical integral, which cannot be traced.

        Returns:
            One value for each row, with the rows broadcast against the batch of `parameters`.
        """
        u = censor(u, censored, self.names, self.dim, "u")
        if missing != "raise":
            return imputation.log_prob(self._arrays, u, missing)
        return self._log_prob(self._read(u, "u"))

    def impute(self, key: Array, u: Any, sample_shape: int | Sequence[int] = ()) -> Any:
        """Fill each gap of `u` with a draw given the rest of its row.

        See `JointDistribution.impute`. Data with discrete columns come back as such; a gap there
        gets one of the cells that other rows show.

        Args:
            key: A JAX random key.
            u: A table, a matrix, one row or cells, with NaN for a gap.
            sample_shape: The number of independent completions, or their shape.

        Returns:
            For a table and no `sample_shape`, the same kind of table. Otherwise float64 numbers, or
            cells if `u` has them, of shape `(*sample_shape, rows, dim)`.
        """
        return imputation.impute(self._arrays, key, u, shape_tuple(sample_shape))

    def probability(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        key: Array | None = None,
        draws: int = 4096,
        return_error: bool = False,
    ) -> Any:
        """`P(lower < U <= upper)`, by quasi-Monte Carlo, with relative precision in every corner.

        The method is the separation of variables of Genz (1992): each is drawn between its limits,
        given the earlier ones. It is differentiable in the limits and in `parameters`.

        Args:
            lower: An array `(..., dim)`, a table, a list with `None` for no limit, or a dict that
                names only some variables. Arrays broadcast.
            upper: Likewise. A reversed box is an error, and an empty one has probability 0.
            key: Randomises the quasi-random points; by default they are always the same.
            draws: How many of them.
            return_error: Whether to return `(probability, standard error)`. Otherwise an error
                above 5% gives a warning.

        Returns:
            The probability of each box or, with `return_error`, `(probability, standard error)`.
        """
        dtype = float_dtype(self.parameters)
        box = read_unit_box(lower, upper, self.dim, self.names, self.batch_shape, dtype)
        return reported(*self._box_probability(box, key, draws), return_error, boxes.ADVICE)

    def scores(self, u: ArrayLike) -> Float[Array, "*batch parameters"]:
        """The gradient of each row's log density in `parameters`, for the price of one gradient.

        Args:
            u: Points in the unit cube, `(..., dim)`.

        Returns:
            An array `(..., parameters)`, in the order of `parameter_names`.
        """
        return evaluation.scores(
            *self._arrays.program(), np.flatnonzero(self._layout.used), self._logits(u)
        )

    def hessian(self, u: ArrayLike, *, weights: ArrayLike | None = None) -> np.ndarray:
        """The exact Hessian of the log-likelihood (the sum over rows) in `parameters`.

        Equal to `jax.hessian` but far cheaper, because it skips every pair of parameters that
        cannot interact. It computes in float64 and cannot be traced.

        Args:
            u: Points in the unit cube, `(..., dim)`.
            weights: What each row's log density is multiplied by; by default 1.

        Returns:
            A symmetric matrix `(parameters, parameters)`. Its negative is the observed information.
        """
        require_single(self)
        return curvature.hessian(self._arrays, u, weights)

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

        Returns:
            One probability for each row or, with `return_error`, `(cdf, standard error)`.
        """
        value, error = self._box_probability(boxes.below(self._logits(u), self), key, draws)
        return (value, error) if return_error else value

    def rosenblatt(self, u: ArrayLike) -> Float[Array, "*batch dim"]:
        """Map draws from the vine to independent uniforms.

        Column `order[k]` of the result is the cdf of that variable given `order[k + 1:]`, where
        `order` is `structure.order`.

        Args:
            u: Points in the unit cube, `(..., dim)`.

        Returns:
            The conditional cdfs, in the shape of `u`.
        """
        return to_probability(self._arrays.rosenblatt(self._logits(u)))

    def inverse_rosenblatt(self, u: ArrayLike) -> Float[Array, "*batch dim"]:
        """Map independent uniforms to draws from the vine.

        Args:
            u: Independent uniforms, `(..., dim)`.

        Returns:
            The points whose `rosenblatt` transform is `u`, in the same shape.
        """
        return to_probability(self._from_noise(self._logits(u)))

    def sample(
        self,
        key: Array,
        sample_shape: int | Sequence[int] = (),
        *,
        quasi: bool = False,
        sharding: jax.NamedSharding | None = None,
    ) -> Float[Array, "... dim"]:
        """Draws of shape `(*sample_shape, *batch, dim)`, differentiable in the parameters.

        They are uniforms put through `inverse_rosenblatt` (Dissmann et al., 2013, section 2.5).

        Args:
            key: A JAX random key.
            sample_shape: The number of draws, or their shape.
            quasi: Whether to transform randomised Sobol points, which make averages converge
                faster than independent draws do, most of all for a power of 2 of them.
            sharding: How to spread the rows over devices. It does not change the draws.

        Returns:
            Points strictly inside the unit cube; `batch` is the `batch_shape`.
        """
        require_key(key)
        size, batch = shape_tuple(sample_shape), self.parameters.shape[:-1]
        shape, dtype = (*size, *batch, self.dim), float_dtype(self.parameters)
        kinds, program = self._arrays.program(inverse=True)
        device = evaluation.gpu_for_sweep(kinds, program, math.prod(shape[:-1]))
        with on_device(device):  # the noise is drawn where the sweep will run
            if quasi:
                bits = sobol_bits(math.prod(size), self.dim)
                noise = shifted_logits(
                    key, bits[:, np.argsort(self.structure.order[::-1])], batch, dtype
                )
                noise = jax.device_put(
                    (np.asarray(noise) if on_host(noise) else noise).reshape(shape), sharding
                )
            else:
                noise = logistic_noise(key, shape, dtype, sharding)
            return to_interior_probability(self._from_noise(noise))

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
        any other set they come from sequential Monte Carlo (Del Moral et al., 2006), which warns if
        it mixes poorly (unless it is being traced).

        Args:
            key: A JAX random key.
            given: Variables and their values, in (0, 1). Arrays of values broadcast to `batch`.
            sample_shape: The number of draws, or their shape.
            within: Variables and ranges `(low, high)` that they lie in; `None` is no limit.

        Returns:
            Points in the unit cube, with the given values in their own columns.
        """
        require_key(key)
        event = read_event(self._arrays, given, within)
        logits = self._conditional_logits(key, event, shape_tuple(sample_shape))
        return conditional.with_given_values(logits, event)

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
        """`P(variable <= value | given)`.

        No simulation is needed if `variable` and the given ones together start a sampling
        order. Otherwise, and with `within`, it is estimated from conditional draws.

        Args:
            variable: Its name or number.
            value: Where to evaluate the cdf, in [0, 1].
            given: Variables, by name or number, and their values in (0, 1). Arrays of values
                broadcast to `batch`.
            within: Variables and ranges `(low, high)` that they lie in; `None` is no limit.
            key: A JAX random key for those draws; by default they are always the same.
            draws: Their number.

        Returns:
            Probabilities, in the shape to which `value` and the conditions broadcast.
        """
        question = conditional_margin.read(self._arrays, variable, value, "value", given, within)
        return to_probability(self._marginal_logits(*question, key, draws, False))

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
        """The value at which `conditional_cdf` is `level`.

        Args:
            variable: Its name or number.
            level: The probability below the quantile, in [0, 1].
            given: Variables, by name or number, and their values in (0, 1). Arrays of values
                broadcast to `batch`.
            within: Variables and ranges `(low, high)` that they lie in; `None` is no limit.
            key: A JAX random key, where `conditional_cdf` needs draws; by default always the same.
            draws: The number of those draws.

        Returns:
            Values in [0, 1], in the shape to which `level` and the conditions broadcast.
        """
        question = conditional_margin.read(self._arrays, variable, level, "level", given, within)
        return to_probability(self._marginal_logits(*question, key, draws, True))

    def __repr__(self) -> str:
        head = (
            f"{type(self).__name__}(dim={self.dim}, trees={self.structure.truncation_level}, "
            f"parameters={self._layout.offsets[-1]})"
        )
        if is_traced(self.parameters) or not isinstance(self.parameters, Array | np.ndarray):
            return head
        host = jax.device_get(self._arrays)
        entries = (
            (f"tree {edge.tree}  {edge.label(self.names)}", host.pair(index))
            for index, edge in enumerate(self.edges)
        )
        return listing(head, entries, len(self.edges), "edges")


def arrays_of(vine: VineCopula) -> VineArrays:
    """The vine as the engine takes it."""
    return vine._arrays


def layout_of(vine: VineCopula) -> Layout:
    """Its structure, families, rotations and names, as tables."""
    return vine._layout


def with_arrays(vine: VineCopula, arrays: VineArrays) -> VineCopula:
    """The inverse of `arrays_of`."""
    return vine._having(arrays)


def continuous_vine(vine: VineCopula) -> VineCopula:
    """The vine without any steps that it keeps from a fit to discrete columns."""
    return vine._continuous()
