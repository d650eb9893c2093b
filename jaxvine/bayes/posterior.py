"""Posterior draws of a model's parameters, and what follows from them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from jaxvine.bayes.chains import thinned
from jaxvine.bayes.convergence import bound_doubts, mixing, mixing_doubts
from jaxvine.data.arrays import shape_tuple
from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator, require_key, require_level
from jaxvine.fitting.summary import Summary, number, report
from jaxvine.pairs.kinds import Kind
from jaxvine.vine.model import VineCopula

_METHODS = {
    "nuts": "No-U-Turn sampler",
    "metropolis": "random-walk Metropolis",
    "svi": "variational inference (an approximation)",
}
_CELLS = 2**22
"""Rows times parameters in one call, when every row has parameters of its own."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from the posterior of the parameters of a vine or a pair.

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
    """

    parameters: np.ndarray
    parameter_names: tuple[str, ...]
    method: str
    r_hat: np.ndarray
    ess: np.ndarray
    tail_ess: np.ndarray
    divergences: int
    notes: tuple[str, ...]
    _vine: VineCopula
    _is_pair: bool
    _data: Observations
    _records: dict[str, np.ndarray]

    @classmethod
    def _of(
        cls,
        parameters: np.ndarray,
        method: str,
        vine: VineCopula,
        is_pair: bool,
        data: Observations,
        records: dict[str, np.ndarray],
        notes: tuple[str, ...],
    ) -> "Posterior":
        names = tuple(vine._pair(0).domains) if is_pair else vine.parameter_names
        found, divergences = mixing(parameters), int(np.sum(records.get("diverging", 0)))
        notes += bound_doubts(parameters, vine._layout.domains, names)
        if divergences:
            notes += (
                f"{divergences} transition(s) diverged, so the draws may be biased; "
                "raise target_accept.",
            )
        if method != "svi":
            notes += mixing_doubts(found.r_hat, np.minimum(found.ess, found.tail_ess), names)
        return cls(
            parameters, names, method, *found, divergences, notes, vine, is_pair, data, records
        )

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed, so that there are no `notes`."""
        return not self.notes

    @property
    def model(self) -> Any:
        """The model at the posterior medians."""
        return self._model_at(np.median(np.concatenate(self.parameters), 0))

    def _model_at(self, flat: Any) -> Any:
        vine = self._vine._with_leaf(flat)
        return vine._pair(0) if self._is_pair else vine

    def apply(self, function: Callable[[Any], Any], *, draws: int | None = None) -> Any:
        """`function(model)` at every draw, with leading axes `(chains, draws)`, in float64.

        Args:
            function: From a vine or a pair to an array, or a pytree of arrays. It is compiled
                if JAX can trace it, and called draw by draw if not.
            draws: Use only this many evenly spaced draws of each chain.
        """
        shape, flat = thinned(self.parameters, draws)
        with jax.enable_x64():
            try:
                values = lax.map(lambda theta: function(self._model_at(theta)), flat)
            except (TypeError, jax.errors.JAXIndexError):  # the errors of untraceable code
                results = [function(self._model_at(theta)) for theta in flat]
                values = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        return jax.tree.map(lambda x: np.asarray(x).reshape(shape + x.shape[1:]), values)

    def credible_intervals(
        self,
        function: Callable[[Any], Any] | None = None,
        *,
        level: float = 0.95,
        draws: int | None = None,
    ) -> Any:
        """Equal-tailed intervals, with the lower and the upper limit on a new last axis.

        Args:
            function: Any function of the model, as for `apply`; by default, its parameters.
            level: The posterior probability of each interval.
            draws: As for `apply`.
        """
        require_level(level)
        if function is None:
            shape, flat = thinned(self.parameters, draws)
            return _interval(flat.reshape(shape + flat.shape[1:]), level)
        if not callable(function):
            raise TypeError(f"function must be callable; got {function!r}. Did you mean level=?")
        return jax.tree.map(lambda x: _interval(x, level), self.apply(function, draws=draws))

    @cached_property
    def _taus(self) -> np.ndarray:
        layout, (shape, flat) = self._vine._layout, thinned(self.parameters, None)
        taus = np.zeros((len(flat), len(layout.edge_kinds)))
        for edge in np.flatnonzero(layout.kind_index).tolist():
            kind = layout.edge_kinds[edge]
            theta = flat[: None if kind.size else 1, layout.span(edge)]
            with jax.enable_x64():
                tables = kind.tables_of(self._vine._pair(edge))
                taus[:, edge] = _unrotated_taus(kind, theta, tables)
        return (taus * layout.signs.prod(1)).reshape(*shape, len(layout.edge_kinds))

    def tau(self) -> np.ndarray:
        """Kendall's tau of each edge, with shape `(chains, draws, edges)`."""
        return self._taus.copy()

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> np.ndarray:
        """Rows from the posterior predictive distribution, each from a draw of its own."""
        require_key(key)
        shape, flat = shape_tuple(sample_shape), thinned(self.parameters, None)[1]
        count = math.prod(shape)
        block = max(1, min(count, _CELLS // max(1, flat.shape[1])))
        with jax.enable_x64():
            *keys, pick_key = jax.random.split(key, 1 + max(1, -(-count // block)))
            picks = host_generator(pick_key).integers(len(flat), size=(len(keys), block))
            parts = [
                np.asarray(self._vine._with_leaf(flat[rows]).sample(part_key))
                for part_key, rows in zip(keys, picks, strict=True)
            ]
        return np.concatenate(parts)[:count].reshape(*shape, self._vine.dim)

    def pointwise_log_likelihood(self, u: Any = None, *, draws: int | None = None) -> np.ndarray:
        """Each row's unweighted log density at each draw, with shape `(chains, draws, rows)`.

        Args:
            u: Copula data; by default, the rows that the posterior is conditioned on.
            draws: As for `apply`.
        """
        shape, flat = thinned(self.parameters, draws)
        points = self._data.points if u is None else u
        with jax.enable_x64():
            values = np.array([self._vine._with_leaf(theta).log_prob(points) for theta in flat])
        return values.reshape(shape + values.shape[1:])

    def log_prob(self, u: Any, *, draws: int | None = None) -> np.ndarray:
        """The log posterior predictive density of each row; `draws` is as for `apply`."""
        values = self.pointwise_log_likelihood(u, draws=draws)
        return logsumexp(values, (0, 1)) - math.log(math.prod(values.shape[:2]))

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws for ArviZ, as the variable `parameters` along the dimension `parameter`.

        Args:
            log_likelihood: Whether to include the pointwise values that `arviz.loo` needs.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxvine[arviz]'.") from None
        groups = {"posterior": {"parameters": self.parameters}, "sample_stats": self._records}
        if log_likelihood:
            groups["log_likelihood"] = {"u": self.pointwise_log_likelihood() * self._data.weights}
        groups = {name: group for name, group in groups.items() if group}
        labels = {
            "coords": {"parameter": list(self.parameter_names)},
            "dims": {"parameters": ["parameter"], "u": ["row"]},
        }
        convert: Any = arviz.from_dict
        takes_keywords = arviz.__version__.startswith("0.")
        return convert(**groups, **labels) if takes_keywords else convert(groups, **labels)

    def summary(self, level: float = 0.95) -> Summary:
        """A table by edge: each parameter's posterior, its diagnostics, and the mean of tau."""
        require_level(level)
        vine, rows, is_chain = self._vine, [], self.method != "svi"
        draws, taus = self.parameters, self._taus.mean((0, 1))
        flat = np.concatenate(draws)
        columns = [np.median(flat, 0), flat.mean(0), flat.std(0), *_interval(draws, level).T]
        ends = [f"{50 * (1 + side * level):g}%" for side in (-1, 1)]
        header = ["tree", "edge", "family", "parameter", "median", "mean", "sd", *ends]
        header += ["ESS", "R-hat", "tau"] if is_chain else ["tau"]
        for index, edge in enumerate(vine.edges):
            pair = vine._pair(index)
            place, tau = [str(edge.tree), edge.label(vine.names), pair._label], number(taus[index])
            if not pair.domains:
                rows.append([*place, *[""] * (len(header) - 4), tau])
            for k, name in enumerate(pair.domains, vine._layout.offsets[index]):
                checks = [f"{self.ess[k]:.0f}", number(self.r_hat[k], 3)] if is_chain else []
                rows.append([*place, name, *(number(c[k]) for c in columns), *checks, tau])
                place, tau = [""] * 3, ""
        facts = {
            "Method": _METHODS[self.method],
            "Converged": "yes" if self.converged else "NO",
            "Observations": str(self._data.count),
            "Draws": "{} x {}".format(*draws.shape),
            **({"Divergences": str(self.divergences)} if self.method == "nuts" else {}),
        }
        title = f"Posterior of a vine copula of {vine.dim} variables"
        return report(title, facts, header, rows, self.notes, 4)

    def __repr__(self) -> str:
        chains, draws, size = self.parameters.shape
        return (
            f"Posterior(method={self.method!r}, chains={chains}, draws={draws}, "
            f"parameters={size}, converged={self.converged})"
        )


def _interval(values: np.ndarray, level: float) -> np.ndarray:
    if not values.size:
        return np.zeros((*values.shape[2:], 2))
    limits = np.quantile(values.astype(float), [(1 - level) / 2, (1 + level) / 2], (0, 1))
    return np.moveaxis(limits, 0, -1)


@jax.jit(static_argnums=0)
def _unrotated_taus(kind: Kind, theta: Array, tables: Any) -> Array:
    return lax.map(lambda values: kind.build(values, tables)._tau(), theta)
