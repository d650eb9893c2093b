"""Standard errors and summary tables for models on the data scale."""

from abc import abstractmethod
from collections.abc import Sequence

import jax
import numpy as np

from jaxvine.data.options import require_count
from jaxvine.fitting.inference import Covariance, Inference, sandwich
from jaxvine.fitting.summary import number
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.column import Column
from jaxvine.margins.likelihood import MarginFit, estimate, is_extreme, jet, unit_scale
from jaxvine.numerics.domains import Domain
from jaxvine.reporting import progress_bar


class DataScaleInference(Inference):
    """Estimates whose first entries are the parameters of `margins`."""

    def __init__(
        self,
        margins: Sequence[AbstractMargin],
        further_domains: Sequence[Domain],
        estimates: np.ndarray,
        fixed: np.ndarray,
        n_obs: int,
        method: str,
    ) -> None:
        domains = [margin.domains[name] for margin in margins for name, _ in margin._slots]
        super().__init__(estimates, [*domains, *further_domains], fixed, n_obs, method)
        self.margins, self.scale = margins, unit_scale(margins, further_domains)
        units = [self._unit(margin) for margin in margins for _ in margin._slots]
        self.extreme = np.pad(
            np.array(list(map(is_extreme, units)), bool), (0, len(further_domains))
        )
        self.free &= ~self.extreme

    @staticmethod
    def _unit(margin: AbstractMargin) -> float:
        return float(np.ravel(getattr(margin._core, "scale", getattr(margin._core, "rate", 1)))[0])

    def covariance(self, kind: str, repetitions: int, seed: int) -> Covariance:
        if not self.extreme.any():
            return super().covariance(kind, repetitions, seed)
        with np.errstate(all="ignore"):
            matrix, notes = super().covariance(kind, repetitions, seed)
        listed = ", ".join(np.array(self.names)[self.extreme])
        note = f"No float can hold the variances of {listed}; for them, rescale the column."
        return Covariance(
            np.where(self.extreme | self.extreme[:, None], np.nan, matrix), (note, *notes)
        )

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + sum(m._effective_parameters() for m in self.margins)

    @abstractmethod
    def refit(self, rows: np.ndarray) -> np.ndarray | None:
        """The estimates from these rows, or `None` if the fit does not converge."""

    def bootstrap(self, repetitions: int, seed: int) -> Covariance:
        """The covariance over resampled rows, on the working scale and mapped back linearly."""
        require_count(repetitions, "repetitions", 2)
        if any(margin._serial for margin in self.margins):
            raise ValueError("kind='bootstrap' would shuffle a time series; use 'sandwich'.")
        generator, draws = np.random.default_rng(seed), []
        with jax.enable_x64(), progress_bar("Bootstrap", repetitions, "fit", None) as bar:
            for _ in range(repetitions):
                try:
                    found = self.refit(generator.integers(self.n_obs, size=self.n_obs))
                except (ValueError, FloatingPointError):
                    found = None  # such as a rare level that the resample lacks
                draws += [] if found is None else [self.scale.working(found)]
                bar.update()
        failed, size = repetitions - len(draws), int(self.free.sum())
        notes = (f"{failed} of {repetitions} bootstrap fits failed and were left out.",)
        matrix = np.full((size, size), np.nan)
        if len(draws) > 1:
            linear = np.array(draws) * self.scale.slope(self.estimates)
            matrix = np.atleast_2d(np.cov(linear[:, self.free].T))
        return Covariance(matrix, notes if failed else ())

    def margin_rows(self, covariance: np.ndarray) -> list[list[list[str]]]:
        """For each margin, rows of family, parameter, estimate and standard error."""
        errors, tables, start = np.sqrt(np.diag(covariance)), [], 0
        for margin in self.margins:
            rows = []
            for k, (_, label) in enumerate(margin._slots, start):
                held = "frozen" if self.fixed[k] else "on bound" if self.on_bound[k] else ""
                rows.append(["", label, _figure(self.estimates[k]), held or _figure(errors[k])])
            start += len(rows)
            if spent := margin._effective_parameters():
                rows.append(["", "(effective)", number(spent, 1), ""])
            rows = rows or [["", "", "", ""]]
            rows[0][0] = margin._family
            tables.append(rows)
        return tables


def _figure(value: float) -> str:
    """Four decimals would leave one digit of a daily return's scale."""
    return f"{value:.3e}" if 0 < abs(value) < 0.01 else number(value)


class MarginInference(DataScaleInference):
    """One margin, fitted by maximum likelihood."""

    kinds = ("hessian", "sandwich", "bootstrap")

    def __init__(self, fit: MarginFit, column: Column) -> None:
        method = "maximum likelihood" if fit.margin.domains else "nonparametric"
        estimates = np.asarray(fit.margin.parameters)
        super().__init__([fit.margin], (), estimates, fit.fixed, len(column.x), method)
        self.margin, self.column = fit.margin, column

    @property
    def names(self) -> Sequence[str]:
        return [label for _, label in self.margin._slots]

    @property
    def default_kind(self) -> str:
        return "sandwich" if np.ptp(self.column.weights) else "hessian"

    def kind_label(self, kind: str) -> str:
        return kind

    def refit(self, rows: np.ndarray) -> np.ndarray | None:
        column = self.column.take(rows)
        found = estimate(self.margin._rebuilt(column), column, self.fixed)
        return np.asarray(found.margin.parameters) if found.converged else None

    def free_covariance(self, kind: str, repetitions: int, seed: int) -> Covariance:
        if not self.free.any():
            return Covariance(np.zeros((0, 0)))
        if kind == "bootstrap":
            return self.bootstrap(repetitions, seed)
        with jax.enable_x64():
            found = jet(self.margin, "_log_prob", self.column.x)
        scores = found.gradient[self.free] * self.column.weights
        bread = -(found.hessian @ self.column.weights)[np.ix_(self.free, self.free)]
        return sandwich(bread, scores @ scores.T if kind == "sandwich" else None, symmetric=True)

    def describe(self, covariance: np.ndarray) -> tuple[str, list[str], list[list[str]], int]:
        header = ["family", "parameter", "estimate", "std err"]
        return "Marginal distribution", header, self.margin_rows(covariance)[0], 2
