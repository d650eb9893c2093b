"""What a `FitResult` needs to know about a model in order to report on it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.working_scale import WorkingScale

_METHODS = {
    "mle": "joint maximum likelihood",
    "sequential": "maximum likelihood, tree by tree",
    "itau": "inversion of Kendall's tau",
}
_KINDS = {
    "hessian": "hessian (margins taken as known)",
    "sandwich": "sandwich (margins taken as known)",
    "ranks": "ranks (sandwich, corrected for margins estimated by ranks)",
}


class Covariance(NamedTuple):
    """A covariance matrix, with NaN where there is none, and the reasons for any such gap."""

    matrix: np.ndarray
    notes: tuple[str, ...] = ()


class Inference(ABC):
    """One estimate of one model from one data set. Each kind of model has a subclass.

    Args:
        estimates: The flat parameters.
        domains: Their domains.
        fixed: Which of them were not estimated.
        n_obs: The number of rows.
        method: The estimator's name.
    """

    kinds: tuple[str, ...] = ("hessian", "sandwich", "ranks", "bootstrap")
    """The kinds of covariance that exist for this model."""

    def __init__(
        self,
        estimates: np.ndarray,
        domains: Sequence[Domain],
        fixed: np.ndarray,
        n_obs: int,
        method: str,
    ) -> None:
        self.estimates, self.fixed, self.n_obs, self.method = estimates, fixed, n_obs, method
        self.scale = WorkingScale(domains)
        self.on_bound = self.scale.on_bound(estimates) & ~fixed
        self.free = ~(self.on_bound | fixed)
        self._found: dict[tuple[str, int, int], Covariance] = {}

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that information criteria charge for."""
        return int(np.sum(~self.fixed))

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """A label for each parameter."""

    @property
    @abstractmethod
    def default_kind(self) -> str:
        """The kind of covariance that is valid for this estimator and these data."""

    @abstractmethod
    def free_covariance(self, kind: str, repetitions: int, seed: int) -> Covariance:
        """The covariance of the `free` parameters."""

    @abstractmethod
    def describe(self, covariance: np.ndarray) -> tuple[str, list[str], list[list[str]], int]:
        """For the summary: a title, the header, the rows, and how many columns are text."""

    def method_label(self) -> str:
        """The estimator, as the summary names it."""
        return _METHODS.get(self.method, self.method)

    def kind_label(self, kind: str) -> str:
        """A kind of covariance, as the summary names it."""
        return _KINDS.get(kind, kind)

    def model_at(self, model: Any, flat: Any) -> Any:
        """The fitted `model` with `flat`, which may be traced, in place of the `estimates`."""
        return model.with_parameters(flat)

    def bootstrap_covariance(self, draws: Sequence[np.ndarray], repetitions: int) -> Covariance:
        """From the refits that converged, each a vector on the working scale."""
        failed = repetitions - len(draws)
        notes = (f"{failed} of {repetitions} bootstrap fits did not converge and were left out.",)
        if len(draws) < 2:
            return Covariance(np.full((self.free.sum(),) * 2, np.nan), notes)
        # On the natural scale, one resample with a huge df would swamp the variance.
        linear = (np.array(draws) * self.scale.slope(self.estimates))[:, self.free]
        return Covariance(np.atleast_2d(np.cov(linear.T)), notes if failed else ())

    def covariance(self, kind: str, repetitions: int, seed: int) -> Covariance:
        """The full matrix: 0 for a frozen parameter, NaN for one on a bound."""
        if kind != "auto" and kind not in self.kinds:
            raise ValueError(f"kind must be 'auto' or one of {self.kinds}; got {kind!r}.")
        key = (self.default_kind if kind == "auto" else kind, repetitions, seed)
        if key not in self._found:
            part, notes = self.free_covariance(*key)
            matrix = np.zeros((len(self.free),) * 2)
            matrix[np.ix_(self.free, self.free)] = part
            matrix[self.on_bound] = matrix[:, self.on_bound] = np.nan
            if self.on_bound.any():
                bound = [self.names[index] for index in np.flatnonzero(self.on_bound).tolist()]
                listed = ", ".join(bound[:5]) + (f" and {len(bound) - 5} more" if bound[5:] else "")
                notes = (
                    f"On a bound, so held there and given no standard error: {listed}.",
                    *notes,
                )
            self._found[key] = Covariance(matrix, notes)
        return self._found[key]


def sandwich(bread: np.ndarray, meat: np.ndarray | None, *, symmetric: bool) -> Covariance:
    """`B^-1 M B^-T`, or `B^-1` with no meat, where `B` is minus the derivative of the scores."""
    scale = np.sqrt(np.abs(np.diag(bread)))
    usable = bool(np.isfinite(bread).all() and (np.diag(bread) > 0).all())
    if usable and len(bread):
        unit = bread / np.outer(scale, scale)
        smallest = np.linalg.eigvalsh(unit)[0] if symmetric else 1 / np.linalg.cond(unit, 1)
        usable = smallest > 1e-12
    if not usable:
        note = (
            "The Hessian is not negative definite, so there are no standard errors: the "
            "estimate is not a strict maximum, or a parameter is not identified."
        )
        return Covariance(np.full(bread.shape, np.nan), (note,))
    inverse = np.linalg.inv(bread / np.outer(scale, scale)) / np.outer(scale, scale)
    matrix = inverse if meat is None else inverse @ meat @ inverse.T
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))  # rounding may undercut a zero
    return Covariance((matrix + matrix.T) / 2)


def delta_error(gradient: np.ndarray, covariance: np.ndarray) -> float:
    """The delta method's standard error; NaN if it rests on a parameter that has none."""
    used = gradient != 0
    return float(
        np.sqrt(np.maximum(gradient[used] @ covariance[np.ix_(used, used)] @ gradient[used], 0))
    )
