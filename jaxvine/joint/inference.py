"""Standard errors and the summary table of a fitted joint distribution."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np

from jaxvine.fitting.fit import estimate as estimate_copula
from jaxvine.fitting.inference import Covariance, sandwich
from jaxvine.fitting.influence import margin_effect
from jaxvine.fitting.vine_inference import VineInference
from jaxvine.joint.estimation import Estimate, Settings, estimate
from jaxvine.joint.likelihood import Sample, copula_data, derivatives, expansions, slots
from jaxvine.margins.inference import DataScaleInference
from jaxvine.vine.chain_rule import add_hessian
from jaxvine.vine.curvature import require_dense, score_rows, score_slopes

_KEPT_CELLS = 2**22
"""Up to this many rows x edges, expansions are kept instead of redone for each variable."""
_METHODS = {
    "ranks": "each margin alone, and the copula from ranks, tree by tree",
    "ifm": "inference functions for margins, then the copula tree by tree",
    "mle": "maximum likelihood of margins and copula together",
}


class JointInference(DataScaleInference):
    """Margins and a copula, fitted to one sample."""

    def __init__(self, found: Estimate, sample: Sample, how: Settings) -> None:
        model, count = found.model, len(sample.weights)
        domains, estimates = model.copula._layout.domains, np.asarray(model.parameters)
        super().__init__(model.margins, domains, estimates, found.fixed, count, how.method)
        self.model, self.sample, self.how = model, sample, how._replace(progress=False)
        self.last, self._hessian = model._spans[-1], found.hessian
        own = {"mle": ["hessian"], "ranks": ["ranks"], "ifm": []}[how.method]
        self.kinds = ("sandwich", "bootstrap", *own)
        with jax.enable_x64():
            self.data = copula_data(model.margins, sample, ranks=how.method == "ranks")
        method, fixed = "mle" if how.method == "mle" else "sequential", self.fixed[self.last]
        self.copula = VineInference(model.copula, self.data, method, fixed, estimate_copula)
        # To first order, a nonparametric margin affects the copula just as ranks do.
        self.ranked = [
            j
            for j, margin in enumerate(model.margins)
            if how.method == "ranks" or margin._effective_parameters()
        ]

    @property
    def names(self) -> Sequence[str]:
        return self.model.parameter_names

    @property
    def n_parameters(self) -> float:
        return super().n_parameters - np.sum(~self.fixed[self.last]) + self.copula.n_parameters

    @property
    def default_kind(self) -> str:
        plain = self.method == "mle" and not self.ranked and not np.ptp(self.sample.weights)
        return "hessian" if plain else "sandwich"

    def method_label(self) -> str:
        return _METHODS[self.method]

    def kind_label(self, kind: str) -> str:
        return "sandwich (Godambe; allows for estimated margins)" if kind == "sandwich" else kind

    def refit(self, rows: np.ndarray) -> np.ndarray | None:
        sample = self.sample._replace(columns=[column.take(rows) for column in self.sample.columns])
        found = estimate(self.model, sample, self.fixed, self.how)
        return None if found.failures else np.asarray(found.model.parameters)

    def free_covariance(self, kind: str, repetitions: int, seed: int) -> Covariance:
        require_dense(len(self.free), "The covariance")
        if not self.free.any():
            return Covariance(np.zeros((0, 0)))
        if kind == "bootstrap":
            return self.bootstrap(repetitions, seed)
        block = np.ix_(self.free, self.free)
        with jax.enable_x64():
            if kind == "hessian":
                if self._hessian is None:
                    self._hessian = derivatives(self.model, self.sample)[2]
                return sandwich(-self._hessian[block], None, symmetric=True)
            bread, meat = self._godambe()
        return sandwich(bread[block], meat[block], symmetric=self.method == "mle")

    def _godambe(self) -> tuple[np.ndarray, np.ndarray]:
        """Minus the derivative of all estimating equations, and their variance (Joe, 2005)."""
        count, weights, stepwise = len(self.free), self.sample.weights, self.method != "mle"
        bread, scores = np.zeros((count, count)), np.empty((count, len(weights)))
        keep, kept = len(weights) * len(self.model.copula.edges) <= _KEPT_CELLS, []
        blocks = partial(expansions, self.model, self.sample, self.data, self.method)
        for block, expansion in blocks():
            add_hessian(bread, expansion, -weights[block], stepwise=stepwise)
            scores[:, block] = score_rows(expansion, count)
            kept += [(block, expansion)] if keep else []
        for slot, u, tie_share, logits in self._ranked_inputs():
            parts = [score_slopes(e, slot, stepwise=stepwise) for _, e in kept or blocks()]
            stretch = np.where(np.isfinite(logits), 2 + 2 * np.cosh(logits.clip(-40, 40)), 0)
            slopes = np.concatenate([part[1] for part in parts], 1) * (weights * stretch)
            effect = margin_effect(u, slopes, tie_share)
            scores[parts[0][0]] += effect - np.average(effect, 1, weights)[:, None]
        scores *= weights
        return bread, scores @ scores.T

    def _ranked_inputs(self) -> Iterator[tuple[int, np.ndarray, float, np.ndarray]]:
        """Each slot that an empirical cdf fills, the order of rows, a tie's share, and logits."""
        logits = self.data.logits.reshape(-1, self.n_obs)
        for variable in self.ranked:
            own = slots(self.data, variable)
            for slot, tie_share in zip(own, (1.0, 0.0) if own[1:] else (0.5,), strict=True):
                yield slot, self.data.u[:, variable], tie_share, logits[slot]

    def describe(self, covariance: np.ndarray) -> tuple[str, list[str], list[list[str]], int]:
        _, header, edges, text = self.copula.describe(covariance[self.last, self.last])
        rows, labels = [], self.model.names or map(str, range(self.model.dim))
        for label, table in zip(labels, self.margin_rows(covariance), strict=True):
            for k, cells in enumerate(table):
                row = ["", "", *cells] if k else ["margin", label, *cells]
                rows.append(row + [""] * (len(header) - len(row)))
        title = f"Joint distribution of {self.model.dim} variables"
        return title, ["tree", "variables", *header[2:]], rows + edges, text
