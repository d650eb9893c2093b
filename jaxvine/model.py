"""The base class of all models: the contract of `core`, and the conditioning that follows."""

from collections.abc import Sequence
from typing import Literal, Protocol, Self, runtime_checkable

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.conditioning import boxes, imputation, integrals, sampled_boxes, tabulation
from jaxvine.conditioning.contract import (
    BoxEstimate,
    Conditional,
    HasIntegrals,
    Margins,
    Probability,
)
from jaxvine.conditioning.copula import Conditionable, ConditionedCopula
from jaxvine.conditioning.events import Event, Query, read_event
from jaxvine.conditioning.gaps import HostCopula, Rounding
from jaxvine.conditioning.particles import logits_by_density
from jaxvine.core.module import internal
from jaxvine.core.parameters import require_fields
from jaxvine.data.arrays import shape_tuple, to_logits
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import Censored, censor
from jaxvine.data.frames import Native, UserData
from jaxvine.data.limits import Box, read_unit_box, reported
from jaxvine.data.matching import aligned, rows_among
from jaxvine.data.options import require_key

GapRule = Literal["raise", "marginalize"]

_DENSITIES = "log_prob", "log_prob_at"
"""The methods that a model may define in the place of `log_density`."""


class AbstractModel(Conditionable):
    """An immutable pytree with parameters and a density. Subclass it for a model of your own.

    Declare the parameters as fields, give each a `Domain` in `domains`, and write `log_density`
    and `simulate`. Fields may also hold other models, whose parameters then come first. Any other
    array is a constant, and any other field must be static.

    The methods that condition, fill gaps or give probabilities need a copula, or a distribution
    that is made of copulas and margins. Each takes the best route that its model has.

    Attributes:
        domains: The domain of each field that is a parameter. It may hold an array of them.
        dim: The number of variables; by default that of the first model inside.
        names: Their names, by which tables are matched. `fit` fills in a field of this name.
        serial: Whether rows are in the order of time, each conditional on those before it.
        is_copula: Whether rows lie in the unit cube. If not, they may be any real numbers.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from jaxvine import Domain
        >>> class Morgenstern(AbstractModel):
        ...     theta: jax.Array
        ...     domains = {"theta": Domain(-1, 1, search=(-1, 1), closed="both")}
        ...     dim = 3
        ...
        ...     def log_density(self, u):
        ...         return jnp.log1p(self.theta * jnp.prod(1 - 2 * u, 1))
        >>> Morgenstern(0.5).with_parameters([0.25])
        Morgenstern(theta=0.25)
    """

    def __check_init__(self) -> None:
        family = type(self)
        if family.log_density is not AbstractModel.log_density:
            require_fields(self, self.domains)
        elif all(getattr(family, k) is getattr(AbstractModel, k) for k in _DENSITIES):
            raise TypeError(f"{family.__name__} must define log_density.")

    def log_prob(
        self, u: ArrayLike | Cells, *, censored: Censored = None, missing: GapRule = "raise"
    ) -> Float[Array, "*batch"]:
        """The log density of each row.

        For a series it is that of each row given the rows before it. So the sum is the
        log-likelihood, and entries after the fitted rows score one-step forecasts.

        With discrete columns it is the log of the row's probability, less the logs of the marginal
        probabilities; see Panagiotelis et al. (2011) for vines of discrete data. Vines and factor
        copulas have formulas for that. Where there is none, and for gaps, the density is integrated
        numerically, which cannot be traced.

        Args:
            u: Rows `(..., dim)`, or a series `(..., steps, dim)`; for a copula, points in [0, 1] or
                cells from `pseudo_observations`. A table's columns are matched to the `names`.
            censored: For some columns, a flag for each row: 0 if the value is exact, 1 or True if
                it is a lower bound, and -1 if it is an upper bound. A bound is a cell that reaches
                to 1 or to 0. A vine that is conditional on such a variable has no formula for it.
            missing: `"marginalize"` gives an incomplete row the density of the values that it has.

        Returns:
            One value for each row, with the rows broadcast against the batch of `parameters`.
        """
        if censored is not None or missing != "raise" or isinstance(u, Cells):
            self.require_static_copula("log_prob with cells, bounds or gaps")
            u = censor(u, censored, self.names, self.dim, "u")
        if missing == "raise" and not (isinstance(u, Cells) and imputation.needs_integral(self, u)):
            return self.batched_log_prob(self.read_points(u, "u"))
        return imputation.log_prob(self, u, missing)

    def impute(
        self,
        key: Array,
        u: UserData,
        sample_shape: int | Sequence[int] = (),
        *,
        progress: bool | None = None,
    ) -> Native:
        """Fill each gap of `u` with a draw given the rest of its row.

        See `JointDistribution.impute`. Data with discrete columns come back as such; a gap there
        gets one of the cells that other rows show.

        Args:
            key: A JAX random key.
            u: A table, a matrix, one row or cells, with NaN for a gap.
            sample_shape: The number of independent completions, or their shape.
            progress: Whether to show a progress bar; by default, on a terminal.

        Returns:
            For a table and no `sample_shape`, the same kind of table. Otherwise float64 numbers, or
            cells if `u` has them, of shape `(*sample_shape, rows, dim)`.
        """
        self.require_static_copula("impute")
        return imputation.impute(self, key, u, shape_tuple(sample_shape), progress)

    def probability(
        self,
        lower: UserData = None,
        upper: UserData = None,
        *,
        key: Array | None = None,
        draws: int = 4096,
        return_error: bool = False,
    ) -> Probability:
        """`P(lower < X <= upper)`, with relative precision in every corner.

        Pairs, factor and Archimedean copulas have quadratures. A vine takes the separation of
        variables of Genz (1992), by quasi-Monte Carlo: each is drawn between its limits, given the
        earlier ones. The result is differentiable in the limits and in `parameters`, unless the
        vine conditions on a discrete variable.

        Args:
            lower: An array `(..., dim)`, a table, a list with `None` for no limit, or a dict that
                names only some variables. Arrays broadcast. On the scale of the data, limits are
                values or labels, and may be infinite; "3 or more" of a count is `lower=2`.
            upper: Likewise. A reversed box is an error, and an empty one has probability 0.
            key: Randomises the quasi-random points; by default they are always the same.
            draws: How many of them.
            return_error: Whether to return the error too. Otherwise one above 5% gives a warning.

        Returns:
            The probability of each box or, with `return_error`, `(probability, error)`. That is a
            standard error, or a bound for a quadrature.

        Examples:
            >>> from jaxvine import Gumbel
            >>> f"{Gumbel(2.0).probability(lower=[1 - 1e-9, 1 - 1e-9]):.3e}"
            '5.858e-10'
        """
        return reported(*self.between_limits(lower, upper, key, draws), return_error)

    def cdf(
        self,
        u: ArrayLike,
        *,
        key: Array | None = None,
        draws: int = 4096,
        return_error: bool = False,
    ) -> Probability:
        """`P(U <= u)` for each row, which is `probability(upper=u)`.

        Args:
            u: The points.
            key: Randomises the quasi-random points; by default they are always the same.
            draws: How many of them; each costs each row about as much as two samples.
            return_error: Whether to return the error as well, as `(cdf, error)`.

        Returns:
            One probability for each row or, with `return_error`, `(cdf, error)`.
        """
        self.require_static_copula("cdf")
        box = boxes.below(to_logits(u, self.dim, self.names), self)
        value, error = boxes.integrate(self, box, key, draws)
        return (value, error) if return_error else value

    def sample_conditional(
        self,
        key: Array,
        given: UserData,
        sample_shape: int | Sequence[int] = (),
        *,
        within: UserData = None,
    ) -> Float[Array, "... dim"]:
        """Draws of all variables given some, with shape `(*sample_shape, *batch, dim)`.

        A vine's are exact and differentiable if the given variables start a sampling order. Those
        of factor and Archimedean copulas are exact in eager calls. Others come from sequential
        Monte Carlo (Del Moral et al., 2006), which warns if it mixes poorly, unless it is traced.

        Args:
            key: A JAX random key.
            given: A table, or a dict from variables to their values: for a copula in (0, 1), and on
                the scale of the data perhaps labels. Arrays of values broadcast to `batch`.
            sample_shape: The number of draws, or their shape.
            within: A dict of inclusive ranges `(low, high)`, with `None` for no limit.

        Returns:
            The draws, with the given values in their own columns, and labels as their codes.
        """
        require_key(key)
        return self.conditioned(given, within).sample(key, shape_tuple(sample_shape))

    def conditional_cdf(
        self,
        variable: int | str,
        value: ArrayLike,
        given: UserData,
        *,
        within: UserData = None,
        key: Array | None = None,
        draws: int = 20_000,
    ) -> Float[Array, "*batch"]:
        """`P(variable <= value | given)`.

        A vine needs no simulation if `variable` and the given ones together start a sampling order,
        and a pair, factor or Archimedean copula never. Otherwise it comes from conditional draws.

        Args:
            variable: Its name or number.
            value: Its values or labels.
            given: The values of other variables, as for `sample_conditional`.
            within: A dict of inclusive ranges `(low, high)`, with `None` for no limit.
            key: A JAX random key for those draws; by default they are always the same.
            draws: Their number.

        Returns:
            Probabilities, in the shape to which `value` and the conditions broadcast.
        """
        known = self.conditioned(given, within)
        value = aligned(value, rows_among(given, within), "value")
        return known.marginal(variable, value, key, draws, inverse=False)

    def conditional_quantile(
        self,
        variable: int | str,
        level: ArrayLike,
        given: UserData,
        *,
        within: UserData = None,
        key: Array | None = None,
        draws: int = 20_000,
    ) -> Float[Array, "*batch"]:
        """The least value at which `conditional_cdf` reaches `level`.

        Args:
            variable: Its name or number.
            level: The probability below the quantile, in [0, 1].
            given: The values of other variables, as for `sample_conditional`.
            within: A dict of inclusive ranges `(low, high)`, with `None` for no limit.
            key: A JAX random key, where `conditional_cdf` needs draws; by default always the same.
            draws: The number of those draws.

        Returns:
            Values or codes, in the shape to which `level` and the conditions broadcast.
        """
        known = self.conditioned(given, within)
        level = aligned(level, rows_among(given, within), "level")
        return known.marginal(variable, level, key, draws, inverse=True)

    # How a copula reads conditions and limits. On the scale of the data they are values or labels.

    @internal
    def conditioned(self, given: Native, within: Native) -> Conditional:
        """The distribution given these conditions, which are validated."""
        self.require_static_copula("Conditioning")
        return ConditionedCopula(self, read_event(self, given, within))

    @internal
    def between_limits(
        self, lower: UserData, upper: UserData, key: Array | None, draws: int
    ) -> BoxEstimate:
        """The probability between limits as users give them, and its error."""
        self.require_static_copula("probability")
        box = read_unit_box(lower, upper, self.dim, self.names, self.batch_shape, self.float_type)
        return boxes.integrate(self, box, key, draws)

    # The answers of `Conditionable` that need only the density.

    def conditional_logits(
        self, key: Array, event: Event, shape: tuple[int, ...], margins: Margins = ()
    ) -> Array:
        event = event.with_steps_as_ranges(margins)
        exact = integrals.sample_logits(self, key, event, shape)
        return logits_by_density(self, key, event, shape) if exact is None else exact

    def marginal_logits(self, query: Query, margins: Margins = ()) -> Array:
        query = query._replace(event=query.event.with_steps_as_ranges(margins))
        exact = integrals.marginal_logits(self, query)
        return tabulation.by_simulation(self.conditional_logits, query) if exact is None else exact

    def box_probability(
        self, box: Box, key: Array, draws: int, margins: Margins = ()
    ) -> BoxEstimate:
        if isinstance(self, HasIntegrals):
            return integrals.box_probability(self, box)
        if type(self).cdf is not AbstractModel.cdf and not box.lower:
            return sampled_boxes.by_own_cdf(self.cdf, self.dim, box)
        return sampled_boxes.by_density(self, box, key, draws)

    def host_copula(self, discrete: Sequence[bool], rounding: Rounding) -> HostCopula:
        return imputation.by_density(self, discrete)

    # What the users of a model ask of its make-up.

    @property
    @internal
    def copula_part(self) -> "AbstractModel":
        """The model of the dependence: a joint distribution's copula, and otherwise itself."""
        return self

    @property
    @internal
    def margin_parts(self) -> tuple[Native, ...]:
        """The margins of a joint distribution, or a margin alone; other models have none."""
        return ()

    @internal
    def vine_parts(self) -> list["AbstractModel"]:
        """The vines and pair copulas on which its dependence is built."""
        return [vine for part in self.submodels for vine in part.vine_parts()]

    @property
    @internal
    def label_variables(self) -> tuple[int, ...]:
        """The variables whose levels a copula takes for groups; it knows their margins' steps."""
        return ()

    @internal
    def on_margins(self, margins: Margins) -> Self:
        """The copula, with the steps that these margins give its `label_variables`."""
        return self

    @internal
    def require_static_copula(self, purpose: str) -> None:
        """Raise unless it is one copula, whatever the earlier rows and any covariates."""
        obstacles = {
            "is not one. Join margins and a copula in a JointDistribution": not self.is_copula,
            "depends on the past. Use its forecast(u)": self.serial,
            "depends on covariates. Use its at(x)": self.required_covariates,
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise TypeError(f"{purpose} needs a copula, and a {self.family_label} {obstacle}.")


def require_model(model: object, argument: str = "model") -> None:
    """Raise unless `model` is one."""
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"{argument} must be a pair copula, a VineCopula or another AbstractModel, such as "
            f"Clayton(1.0) or a result's `model`; got "
            f"{model if isinstance(model, type) else type(model)}."
        )


@runtime_checkable
class HasComponents(Protocol):
    """A mixture: its density is a weighted sum of those of models that have all its variables."""

    weights: Sequence[float]
    full_components: Sequence[AbstractModel]
