"""Posterior draws of a model's parameters, and what follows from them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from scipy.special import logsumexp

from jaxvine.bayes.adjustment import effective_share
from jaxvine.bayes.base import AbstractPosterior, pooled
from jaxvine.bayes.chains import Trace
from jaxvine.bayes.convergence import bound_doubts, mixing, mixing_doubts
from jaxvine.core.covariates import split_data
from jaxvine.core.density import Points, path_shape
from jaxvine.core.estimable import Block, Outline
from jaxvine.data.arrays import shape_tuple
from jaxvine.data.censoring import CensoredPoints
from jaxvine.data.frames import Native, UserData
from jaxvine.data.options import host_generator, require_key, require_level
from jaxvine.fitting.summary import Summary, figure, number, parameter_table, report
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.model import AbstractModel
from jaxvine.models.vine.copulas import as_vine
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.runs import by_runs
from jaxvine.pairs.family import AbstractFamily
from jaxvine.pairs.kinds import Kind

METHODS = {
    "nuts": "No-U-Turn sampler",
    "metropolis": "random-walk Metropolis",
    "svi": "variational inference (an approximation)",
}
_MOST_ENTRIES = 2**22
"""Rows times parameters in one call, when every row has parameters of its own."""


class ParameterSource(NamedTuple):
    """The model and the data behind a `Posterior`.

    Attributes:
        model: The model, at any parameters.
        is_pair: Whether it is a vine that stands for its one pair copula.
        data: The arguments of its `log_prob`, whose rows have the `weights`.
        records: The sampler's statistics for each draw.
    """

    model: AbstractModel
    is_pair: bool
    data: tuple[Points, ...]
    weights: np.ndarray
    records: Trace

    def at(self, flat: Numbers) -> AbstractModel:
        """The model as the user gave it, with these parameters."""
        model = self.model.with_flat(flat)
        return as_vine(model).pairs[0][0] if self.is_pair else model


@with_placed_methods
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(AbstractPosterior[ParameterSource]):
    """Draws from the posterior of a model's parameters.

    Each row of `sample` comes from a draw of its own. For a series, the last axis of
    `sample_shape` counts steps, and each path has one draw.

    Attributes:
        parameters: Shape `(chains, draws, parameters)`, on the natural scale.
        parameter_names: A label for each.
        method: `"nuts"`, `"metropolis"` or `"svi"`.
        r_hat: Each parameter's rank-normalised split R-hat (Vehtari et al., 2021). For
            `"svi"`, whose draws are independent, it says nothing about the approximation.
        ess: Each parameter's effective sample size, for its bulk.
        tail_ess: The same for its 5% and 95% quantiles.
        divergences: The number of divergent transitions after the warm-up.
        notes: Every reason to doubt the draws.
        adjustment: `"ranks"` or `"sandwich"`, as in `FitResult.std_errors`; `None` if plain.
    """

    parameters: np.ndarray
    parameter_names: tuple[str, ...]
    method: str
    r_hat: np.ndarray
    ess: np.ndarray
    tail_ess: np.ndarray
    divergences: int

    @property
    def model(self) -> AbstractModel:
        """The model at the posterior medians."""
        return self._source.at(np.median(pooled(self.parameters), 0))

    def _by_chain(self, values: Numbers) -> np.ndarray:
        """Split a first axis of `pooled` draws into `(chains, draws)`."""
        chains = len(self.parameters)
        return np.asarray(values).reshape(chains, len(values) // chains, *values.shape[1:])

    def apply(self, function: Callable[..., PyTree], *, draws: int | None = None) -> PyTree:
        """`function(model)` at every draw, with leading axes `(chains, draws)`, in float64.

        Args:
            function: From the model to an array, or a pytree of arrays. It is compiled
                if JAX can trace it, and called draw by draw if not.
            draws: Use only this many evenly spaced draws of each chain.

        Returns:
            What `function` returns, as NumPy arrays with those two axes in front.
        """
        flat = pooled(self.parameters, draws)
        with jax.enable_x64():
            try:
                values = lax.map(lambda theta: function(self._source.at(theta)), flat)
            except (TypeError, jax.errors.JAXIndexError):  # the errors of untraceable code
                results = [function(self._source.at(theta)) for theta in flat]
                values = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        return jax.tree.map(self._by_chain, values)

    def credible_intervals(
        self,
        function: Callable[..., PyTree] | None = None,
        *,
        level: float = 0.95,
        draws: int | None = None,
    ) -> PyTree:
        """Equal-tailed intervals, with the lower and the upper limit on a new last axis.

        Args:
            function: Any function of the model, as for `apply`; by default, its parameters.
            level: The posterior probability of each interval.
            draws: As for `apply`.

        Returns:
            An array of shape `(parameters, 2)`, or `(..., 2)` for each array that `function`
            returns.
        """
        require_level(level)
        if function is None:
            return _interval(self._by_chain(pooled(self.parameters, draws)), level)
        if not callable(function):
            raise TypeError(f"function must be callable; got {function!r}. Did you mean level=?")
        return jax.tree.map(lambda x: _interval(x, level), self.apply(function, draws=draws))

    @cached_property
    def _taus(self) -> dict[int, np.ndarray]:
        """The pooled draws of Kendall's tau, by the `id` of each pair copula in the outline."""
        taus, start, flat = {}, 0, pooled(self.parameters)
        for block in self._outline.blocks:
            span = slice(start, start := start + len(block.labels))
            if block.owner is not None and block.owner.is_copula:
                taus[id(block.owner)] = _pair_taus(cast(AbstractFamily, block.owner), flat[:, span])
        return taus

    @cached_property
    def _outline(self) -> Outline:
        return self._source.model.summary_outline()

    def tau(self) -> np.ndarray:
        """Kendall's tau of each edge of a vine, at every draw.

        Returns:
            An array of shape `(chains, draws, edges)`, in the order of the vine's `edges`.
        """
        model = self._source.model
        if model.copula_part not in model.vine_parts():  # so its copula is no vine itself
            raise TypeError(
                f"A {model.family_label} has no edges with one tau each; use apply with a function "
                "of the model."
            )
        taus = np.reshape(list(self._taus.values()), (len(self._taus), *self.parameters.shape[:2]))
        return np.moveaxis(taus, 0, -1)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> np.ndarray:
        require_key(key)
        model, flat = self._source.model, pooled(self.parameters)
        if model.required_covariates:
            raise TypeError(
                "The model needs covariates; use apply(lambda model: model.at(x).sample(key))."
            )
        shape = path_shape(sample_shape) if model.serial else shape_tuple(sample_shape)
        steps = shape[-1:] if model.serial else ()
        count = math.prod(shape[: len(shape) - len(steps)])
        block = max(1, min(count, _MOST_ENTRIES // max(1, flat.shape[1])))
        with jax.enable_x64():
            *keys, pick_key = jax.random.split(key, 1 + max(1, -(-count // block)))
            picks = host_generator(pick_key).integers(len(flat), size=(len(keys), block))
            parts = [
                _predicted(model, k, flat[rows], steps) for k, rows in zip(keys, picks, strict=True)
            ]
        return np.concatenate(parts)[:count].reshape(shape + parts[0].shape[1 + len(steps) :])

    def pointwise_log_likelihood(
        self, u: UserData = None, *, draws: int | None = None
    ) -> np.ndarray:
        """Each row's unweighted log density at each draw.

        Args:
            u: Data as for `sample_posterior`; by default, the rows behind the posterior.
            draws: As for `apply`.

        Returns:
            An array of shape `(chains, draws, rows)`.
        """
        flat, model = pooled(self.parameters, draws), self._source.model
        data = self._source.data if u is None else split_data(model, u)
        has_bounds = isinstance(data[0], CensoredPoints)
        score = type(model).log_prob_at if has_bounds else type(model).log_prob
        with jax.enable_x64():
            return self._by_chain(np.array([score(model.with_flat(x), *data) for x in flat]))

    def log_prob(self, u: UserData, *, draws: int | None = None) -> np.ndarray:
        values = self.pointwise_log_likelihood(u, draws=draws)
        return logsumexp(values, (0, 1)) - math.log(math.prod(values.shape[:2]))

    def to_arviz(self, *, log_likelihood: bool = True) -> Native:
        """The draws for ArviZ, as the variable `parameters` along the dimension `parameter`.

        Args:
            log_likelihood: Whether to include the pointwise values that `arviz.loo` needs.

        Returns:
            What `arviz.from_dict` makes of the groups `posterior`, `sample_stats` (for a Markov
            chain) and `log_likelihood`, whose values are multiplied by the rows' weights. For an
            adjusted posterior, those weights sum to the effective number of rows.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxvine[arviz]'.") from None
        groups = {"posterior": {"parameters": self.parameters}}
        if self._source.records:
            groups["sample_stats"] = self._source.records
        if log_likelihood:
            weights = self._source.weights
            if self.adjustment:  # or the wider draws would charge for uneven weights twice
                weights = weights * effective_share(weights)
            groups["log_likelihood"] = {"u": self.pointwise_log_likelihood() * weights}
        labels = {
            "coords": {"parameter": list(self.parameter_names)},
            "dims": {"parameters": ["parameter"], "u": ["row"]},
        }
        convert: Native = arviz.from_dict
        takes_keywords = arviz.__version__.startswith("0.")
        return convert(**groups, **labels) if takes_keywords else convert(groups, **labels)

    def summary(self, level: float = 0.95, *, full: bool = False) -> Summary:
        """A table of each parameter's posterior and diagnostics, and each edge's mean tau.

        Args:
            level: The probability of the equal-tailed intervals.
            full: Whether to show every tree. Otherwise a table of more than 40 rows shows the
                first trees, and a digest of the rest.

        Returns:
            Text, which notebooks show as a table. Its `to_pandas()` has every row.
        """
        require_level(level)
        draws, is_chain = self.parameters, self.method != "svi"
        flat = pooled(draws)
        columns = [np.median(flat, 0), flat.mean(0), flat.std(0), *_interval(draws, level).T]
        ends = [f"{50 * (1 + side * level):g}%" for side in (-1, 1)]

        def cells(k: int, block: Block) -> list[str]:
            checks = [number(self.ess[k], 0), number(self.r_hat[k], 3)] if is_chain else []
            return [*(figure(column[k], block) for column in columns), *checks]

        header, rows, text_columns, trees = parameter_table(
            self._outline,
            ["median", "mean", "sd", *ends, *["ESS", "R-hat"] * is_chain],
            cells,
            ["tau"],
            lambda pairs, _: ([number(self._taus[id(pair)].mean())] for pair in pairs),
        )
        facts = self._facts(METHODS[self.method]) | {
            "Observations": str(np.count_nonzero(self._source.weights)),
            "Draws": "{} x {}".format(*draws.shape),
            **({"Divergences": str(self.divergences)} if self.method == "nuts" else {}),
        }
        title = self._outline.title
        title = title[0].lower() + title[1:] if self._outline.header else title
        title = f"Posterior of a {title}"
        return report(title, facts, header, rows, self.notes, text_columns, None if full else trees)

    def __repr__(self) -> str:
        chains, draws, size = self.parameters.shape
        return self._repr(method=self.method, chains=chains, draws=draws, parameters=size)


def posterior_of(
    parameters: np.ndarray,
    method: str,
    source: ParameterSource,
    adjustment: str | None = None,
    notes: tuple[str, ...] = (),
) -> Posterior:
    """The draws with their diagnostics, which add to the `notes`."""
    names = source.at(source.model.parameters).parameter_names
    r_hat, ess, tail_ess = mixing(parameters)
    notes += bound_doubts(parameters, source.model.flat_domains, names)
    if divergences := int(np.sum(source.records.get("diverging", 0))):
        advice = "so the draws may be biased; raise target_accept"
        notes += (f"{divergences} transition(s) diverged, {advice}.",)
    if method != "svi":
        notes += mixing_doubts(r_hat, np.minimum(ess, tail_ess), names)
    diagnostics = r_hat, ess, tail_ess, divergences
    return Posterior(notes, adjustment, source, parameters, names, method, *diagnostics)


def _predicted(
    model: AbstractModel, key: Array, flat: np.ndarray, steps: tuple[int, ...]
) -> np.ndarray:
    """One row, or one path of so many `steps`, for each set of parameters."""
    if model.allows_batches and not model.serial and flat.shape[1]:
        return np.asarray(model.with_parameters(flat).sample(key))
    return np.asarray(_one_by_one(model, key, np.arange(len(flat), dtype=np.uint32), flat, steps))


@by_runs(None, None, 0, 1, None, lengths=[64])
@eqx.filter_jit
def _one_by_one(
    model: AbstractModel, key: Array, numbers: Numbers, flat: Numbers, steps: tuple[int, ...]
) -> Array:
    def draw(own: tuple[Array, Array]) -> Array:
        return model.with_parameters(own[1]).sample(jax.random.fold_in(key, own[0]), steps)

    return lax.map(draw, (numbers, flat))


def _interval(values: np.ndarray, level: float) -> np.ndarray:
    if not values.size:
        return np.zeros((*values.shape[2:], 2))
    limits = np.quantile(values.astype(float), [(1 - level) / 2, (1 + level) / 2], (0, 1))
    return np.moveaxis(limits, 0, -1)


def _pair_taus(pair: AbstractFamily, draws: np.ndarray) -> np.ndarray:
    """Kendall's tau of a pair copula at each row of parameters."""
    kind = Kind.of(pair)
    with jax.enable_x64():
        taus = _unrotated_taus(kind, draws if kind.size else draws[:1], kind.tables_of(pair))
    return (-1 if pair.rotation in (90, 270) else 1) * np.broadcast_to(taus, len(draws))


@jax.jit(static_argnums=0)
def _unrotated_taus(kind: Kind, theta: Array, tables: tuple[Numbers, ...]) -> Array:
    return lax.map(lambda values: kind.build(values, tables).unrotated_tau(), theta)
