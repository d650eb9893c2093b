"""A copula in which labels are groups."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.conditioning import imputation
from jaxvine.conditioning.contract import BoxEstimate, Margins
from jaxvine.conditioning.events import Event, Query
from jaxvine.conditioning.gaps import HostCopula, Rounding
from jaxvine.core.density import Points
from jaxvine.core.estimable import Outline
from jaxvine.core.module import internal
from jaxvine.core.parameters import tagged
from jaxvine.data.arrays import shape_tuple, to_logits
from jaxvine.data.cells import Cells
from jaxvine.data.limits import Box
from jaxvine.data.matching import column_label
from jaxvine.data.probabilities import logistic_noise, to_interior_probability, to_probability
from jaxvine.models.grouped import base, boxes, conditional, gaps
from jaxvine.models.grouped.base import AbstractGrouped
from jaxvine.models.grouped.labels import Label
from jaxvine.models.grouped.shifts import ShiftedSteps
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.host import Numbers, host_or_jit
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure

_log_density = host_or_jit(base.log_density, static=1)
_from_noise = host_or_jit(base.from_noise, static=1)
_to_noise = host_or_jit(base.to_noise)


class GroupedVine(AbstractGrouped):
    """The copula that `fit_joint` gives a table whose labels matter: labels first, then a vine.

    A label's levels are the steps of its margin, in any order. With `g` the levels of a row,

        c(u) = P(g) / prod_k P(g_k) * prod_j f_j(u_j | g) * c_g(F_1(u_1 | g), ..., F_d(u_d | g)).

    `P(g)` is a chain of multinomial logits. `F_j( . | g)` is normal after a transformation that all
    groups share, with a location and a log scale in which the effects of the labels add up. The
    vine `c_g` joins what is left, and may differ by the level of one label.

    The `parameters` are those of the vines. The effects are tables, as a kernel estimate is.

    Attributes:
        vines: The vines, of all variables. Their edges with a label are independence.
        labels: The labels in the order of the chain, each with its shares and its log odds.
        shifts: The transformations, and the effects on locations and scales.
        split: The number of the label by which the vine differs, if it does.
        vine_of: For each of its levels, the place of its vine. The first vine has the most rows.
        effective_parameters: What information criteria charge for the effects.
    """

    allows_batches = takes_cells = True
    estimator_name = "grouped"

    def __check_init__(self) -> None:
        if not (self.vines and self.labels) or {type(vine) for vine in self.vines} != {VineCopula}:
            raise TypeError("A GroupedVine needs at least one VineCopula, and one label.")
        sizes: dict[int, int] = {}
        for label in self.labels:
            name = column_label(self.names, label.variable % self.dim)
            if label.variable not in set(range(self.dim)) - sizes.keys() - base.joined_variables(
                self
            ):
                raise ValueError(f"{name} must be a label once, and independent in each vine.")
            shares = np.asarray(label.shares)
            if shares.ndim != 1 or not ((shares > 0).all() and abs(shares.sum() - 1) < 1e-5):
                raise ValueError(f"The shares of {name} must be positive, and sum to 1.")
            label.effects.require_shapes(label.size, sizes, name)
            sizes[label.variable] = label.size
        self.shifts.require_valid(self.dim, sizes)
        levels = 0 if self.split is None else sizes.get(self.split, -1)
        is_used = set(self.vine_of or [0]) == set(range(len(self.vines)))
        if len(self.vine_of) != levels or not is_used or {v.dim for v in self.vines} != {self.dim}:
            raise ValueError("vine_of must give each level of the label `split` one of the vines.")

    @property
    def structure(self) -> VineStructure:
        """The trees of the first vine."""
        return self.vines[0].structure

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The edges of the first vine."""
        return self.vines[0].edges

    @property
    def pairs(self) -> tuple[tuple[AbstractPairCopula, ...], ...]:
        """The pair copulas of the first vine, as `pairs[tree][edge]`."""
        return self.vines[0].pairs

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each of the `parameters`, such as `rho[age,bmi; vine 1]`."""
        if self.split is None:
            return self.vines[0].parameter_names
        each = enumerate(self.vines)
        return tuple(tagged(name, f"vine {k}") for k, vine in each for name in vine.parameter_names)

    def truncate(self, level: int) -> "GroupedVine | VineCopula":
        """The same groups, with the first `level` trees of each vine.

        Args:
            level: The number of trees to keep; 0 gives the independence copula, without groups.

        Returns:
            A copula of the same variables.
        """
        vines = tuple(vine.truncate(level) for vine in self.vines)
        return self.with_fields(vines=vines) if level else vines[0]

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Float[Array, "... dim"]:
        shape = *shape_tuple(sample_shape), *self.batch_shape, self.dim
        return to_interior_probability(self.from_noise(logistic_noise(key, shape, self.float_type)))

    def rosenblatt(self, u: ArrayLike) -> Float[Array, "*batch dim"]:
        """Map draws to independent uniforms: first the labels, and then the others given those.

        Args:
            u: Points in the unit cube, `(..., dim)`.

        Returns:
            The conditional cdfs, in the shape of `u`.
        """
        logits = to_logits(u, self.dim, self.names)
        return to_probability(_to_noise(self, logits, logits, np.zeros(self.dim, logits.dtype), ()))

    def inverse_rosenblatt(self, u: ArrayLike) -> Float[Array, "*batch dim"]:
        """Map independent uniforms to draws.

        Args:
            u: Independent uniforms, `(..., dim)`.

        Returns:
            The points whose `rosenblatt` transform is `u`, in the same shape.
        """
        return to_probability(self.from_noise(to_logits(u, self.dim, self.names)))

    @internal
    def from_noise(self, noise: Array, margins: Margins = (), is_inverse: bool = False) -> Array:
        """The logits of draws, from those of independent uniforms."""
        return _from_noise(is_inverse, self, noise, _with_steps(margins))

    @internal
    def to_noise(self, upper: Array, lower: Array | None, key: Array, margins: Margins) -> Array:
        """The inverse of `from_noise`, for points or for cells with these `lower` ends."""
        shape = jnp.broadcast_shapes(upper.shape, (*self.batch_shape, self.dim))
        places = logistic_noise(key, shape, upper.dtype)
        return _to_noise(
            self, upper, upper if lower is None else lower, places, _with_steps(margins)
        )

    @internal
    def without_steps(self) -> Self:
        """Itself, since the steps of its labels are what it is made of."""
        return self

    def log_prob_at(self, points: Points, /, *covariates: Array) -> Array:
        if not isinstance(points, Cells):
            return _log_density((False,) * self.dim, self, points, points)
        if imputation.needs_integral(self, points):
            return imputation.log_prob(self, points, "raise")
        return self.cell_log_prob(points.logits(self.dim, "u"), points.discrete)

    def cell_log_prob(self, ends: Numbers, discrete: Sequence[bool]) -> Array:
        return _cell_log_density(tuple(discrete), self, ends)

    def conditioned_on(self, variables: Sequence[int]) -> list[int]:
        found = {j for vine in self.vines for j in vine.conditioned_on(variables)}
        return [j for j in variables if j in found or base.label_mask(self)[j]]

    def conditional_logits(
        self, key: Array, event: Event, shape: tuple[int, ...], margins: Margins = ()
    ) -> Array:
        return conditional.sample_logits(self, _with_steps(margins), key, event, shape)

    def marginal_logits(self, query: Query, margins: Margins = ()) -> Array:
        return conditional.marginal_logits(self, _with_steps(margins), query)

    def box_probability(
        self, box: Box, key: Array, draws: int, margins: Margins = ()
    ) -> BoxEstimate:
        return boxes.box_probability(self, _with_steps(margins), box, key, draws)

    def host_copula(self, discrete: Sequence[bool], rounding: Rounding) -> HostCopula:
        return gaps.host_copula(self, discrete, rounding)

    def may_be_constant(self) -> set[int]:
        return set(range(self.dim)) - base.joined_variables(self)

    def nonparametric_df(self) -> float:
        return float(self.effective_parameters) + super().nonparametric_df()

    @property
    def label_variables(self) -> tuple[int, ...]:
        return tuple(label.variable for label in self.labels)

    def on_margins(self, margins: Margins) -> Self:
        labels = []
        for label in self.labels:
            shares = getattr(margins[label.variable], "probabilities", np.zeros(0))
            if shares.shape != (label.size,):
                raise ValueError(
                    f"The copula takes {column_label(self.names, label.variable)} for a label of "
                    f"{label.size} levels, and needs an Ordinal margin with as many."
                )
            labels.append(Label(label.variable, shares, label.effects))
        return self.with_fields(labels=tuple(labels))

    def summary_outline(self) -> Outline:
        blocks, is_label = [], base.label_mask(self)
        for k, vine in enumerate(self.vines):
            own = zip(vine.edges, vine.summary_outline().blocks, strict=True)
            shown = [block for edge, block in own if not is_label[list(edge.conditioned)].any()]
            tag = () if self.split is None else (str(k),)
            blocks += [block._replace(place=(*tag, *block.place)) for block in shown]
        header = ("vine",) * (self.split is not None) + ("tree", "edge", "family")
        return Outline(f"Grouped vine copula of {self.dim} variables", header, blocks)

    def __repr__(self) -> str:
        labels = [(self.names or range(self.dim))[label.variable] for label in self.labels]
        return "\n".join([f"GroupedVine(dim={self.dim}, labels={labels})", *map(repr, self.vines)])


@partial(host_or_jit, static=1)
def _cell_log_density(discrete: tuple[bool, ...], model: GroupedVine, ends: Array) -> Numbers:
    return base.log_density(discrete, model, ends[..., 0], ends[..., 1])


def _with_steps(margins: Margins) -> Margins:
    """Only margins with steps matter, and a series among the others could not be traced."""
    return tuple(own if own.has_atoms else ShiftedSteps() for own in margins)
