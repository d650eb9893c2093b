"""D-vine quantile regression (Kraus and Czado, 2017)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.data.observations import Missing, observe
from jaxvine.data.options import require_count
from jaxvine.data.probabilities import to_probability
from jaxvine.data.ranks import pseudo_observations
from jaxvine.data.tables import Table, read_table, variable_index, variable_indices
from jaxvine.fitting.covariates import forward_selection
from jaxvine.fitting.criteria import Criterion
from jaxvine.fitting.edge_selection import PairSearch
from jaxvine.fitting.families import Families, resolve_families
from jaxvine.fitting.result import FitResult
from jaxvine.joint.conditional import read_condition
from jaxvine.joint.fitting import fit_joint
from jaxvine.margins.base import as_values, evaluate
from jaxvine.numerics.roots import solve_increasing
from jaxvine.structure.structure import VineStructure
from jaxvine.vine import engine
from jaxvine.vine.events import probability_logit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuantileRegression:
    """The distribution of a response given covariates; see `quantile_regression`.

    Attributes:
        result: The fit of a `JointDistribution` of the response and the chosen covariates.
        gains: By how much each covariate, in turn, lowered the conditional AIC or BIC.
    """

    result: FitResult
    gains: tuple[float, ...]
    _columns: tuple[str, ...]

    @property
    def response(self) -> str:
        """The name of the response."""
        return self.result.model.names[0]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates, in the order in which they were chosen."""
        return self.result.model.names[1:]

    def quantile(self, x: Any, level: ArrayLike | Sequence[float] = 0.5) -> np.ndarray:
        """The response's quantiles in each row, with shape `(rows, *level.shape)`.

        Args:
            x: A table with the covariates, or a matrix with the columns that were fitted. The
                response may be left out.
            level: One level or several. Their quantiles cannot cross.
        """
        with jax.enable_x64():
            at = probability_logit(level, "level", closed=False)
            logits = self._transform(self._read(x), at[..., None], inverse=True)
            values = evaluate(self.result.model.margins[0], "_quantile", logits)
        return np.moveaxis(np.asarray(values), -1, 0)

    def cdf(self, x: Any, value: ArrayLike) -> np.ndarray:
        """`P(response <= value)` in each row of `x`, for one value or for one per row."""
        with jax.enable_x64():
            at = evaluate(self.result.model.margins[0], "_upper_logit", as_values(value, "value"))
            logits = self._transform(self._read(x), at, inverse=False)
            return np.asarray(to_probability(logits))

    def _read(self, x: Any) -> np.ndarray:
        if hasattr(x, "columns") and set(self.covariates) <= set(x.columns):
            wanted = self.covariates
            return np.asarray(read_table(x, "x", wanted)[0]) if wanted else np.zeros((len(x), 0))
        values, names = read_table(x, "x")
        others = [name for name in self._columns if name != self.response]
        if values.ndim != 2 or (not names and values.shape[1] - len(others) not in (0, 1)):
            raise ValueError(f"x must have shape (rows, {len(others)}); got {values.shape}.")
        labels = names or (others if values.shape[1] == len(others) else self._columns)
        return np.asarray(read_table(Table(values, labels), "x", self.covariates)[0])

    def _transform(self, x: np.ndarray, at: Array, *, inverse: bool) -> Array:
        model = self.result.model
        event = read_condition(model, dict(zip(self.covariates, x.T, strict=True)), None).event
        ends = jnp.broadcast_to(jnp.stack([event.high, event.low], -1), (len(x), model.dim, 2))
        vine, discrete = model.copula, (False, *model.discrete[1:])
        program = engine.cell_program(vine._layout, vine._program()[1], discrete)
        return _last_conditional(*program, ends, at, inverse)

    def __repr__(self) -> str:
        return f"QuantileRegression({self.response!r}, covariates={list(self.covariates)})"


@jax.jit(static_argnums=(0, 4))
def _last_conditional(
    kinds: Any, program: engine.Program, ends: Array, at: Array, inverse: bool
) -> Array:
    """The h-function of variable 0, which the D-vine simulates last, or its inverse."""

    def conditional(response: Array) -> Array:
        cells = jnp.where((np.arange(ends.shape[1]) == 0)[:, None], response[..., None, None], ends)
        return engine.cell_transform(kinds, program, cells)[1][..., 0]

    if not inverse:
        return jnp.where(jnp.isinf(at), at, conditional(at))
    start = jnp.broadcast_to(at, (*at.shape[:-1], len(ends)))
    reach = 4 * (jnp.abs(at) + jnp.abs(jnp.where(jnp.isinf(ends), 0, ends)).max((1, 2))) + 40
    return solve_increasing(lambda response: conditional(response) - at, start, -reach, reach)


def quantile_regression(
    x: Any,
    response: int | str,
    *,
    families: Families = "classic",
    criterion: Literal["loglik", "aic", "bic"] = "aic",
    max_covariates: int | None = None,
    margins: Any = "auto",
    discrete: Sequence[int | str] = (),
    bounds: Any = None,
    weights: Any = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> QuantileRegression:
    """Model one column given the others, by a D-vine that has it at one end.

    The covariate that most improves the response's conditional `criterion` joins the other
    end, until none does. The response's conditional cdf is then a chain of h-functions.

    Args:
        x: Raw data, with the response among the columns.
        response: Its name or number.
        families: As for `select`.
        criterion: What chooses the covariates and the families.
        max_covariates: The most covariates to take.
        margins: One choice for all columns, or a dict by column, as for `fit_joint`.
        discrete: The columns that hold counts or ordered categories.
        bounds: The support of some columns, as for `fit_joint`.
        weights: A weight for each row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        progress: Whether to show a progress bar; by default, on a terminal.
    """
    values, given_names = read_table(x, "x")
    if values.ndim != 2:
        raise ValueError(f"x must have shape (rows, columns); got {values.shape}.")
    dim = values.shape[1]
    table = Table(values, given_names or [str(column) for column in range(dim)])
    first = variable_index(response, dim, table.columns, "response")
    declared = variable_indices(discrete, dim, table.columns, "discrete")
    limit = dim if max_covariates is None else max_covariates
    require_count(limit, "max_covariates", 0)
    ranks = pseudo_observations(table, discrete=declared)
    data = observe(ranks, "x", weights=weights, missing=missing)
    search = PairSearch(resolve_families(families), Criterion(criterion, data.count))
    with jax.enable_x64():
        order, gains = forward_selection(data, first, search, min(limit, dim - 1), progress)

    def of_chosen(option: Any, argument: str) -> Any:
        if isinstance(option, list | tuple):
            raise TypeError(f"{argument} must be a dict by column, not a list.")
        if not isinstance(option, dict):
            return option
        columns = zip(variable_indices(option, dim, table.columns, argument), option, strict=True)
        return {table.columns[j]: option[key] for j, key in columns if j in order}

    result = fit_joint(
        table[:, order],
        margins=of_chosen(margins, "margins"),
        bounds=of_chosen(bounds, "bounds"),
        discrete=[table.columns[j] for j in declared if j in order],
        structure=VineStructure.dvine(range(len(order))),
        families=families,
        criterion=criterion,
        weights=weights,
        missing=missing,
        progress=progress,
    )
    return QuantileRegression(result, tuple(gains), table.columns)
