"""What the posteriors of parameters, of families and of structures have in common."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
from jax import Array

from jaxvine.data.frames import UserData
from jaxvine.data.options import require_count

LIKELIHOODS = {
    None: "plain",
    "ranks": "adjusted for ranks by the sandwich",
    "sandwich": "adjusted by the sandwich",
}
"""How a summary names the likelihood under each adjustment."""

Source = TypeVar("Source")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractPosterior(ABC, Generic[Source]):
    """Draws from a posterior, and the predictive distribution that averages over them."""

    notes: tuple[str, ...]
    adjustment: str | None
    _source: Source

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed, so that there are no `notes`."""
        return not self.notes

    @abstractmethod
    def log_prob(self, u: UserData, *, draws: int | None = None) -> np.ndarray:
        """The log posterior predictive density, `log mean_s p(u | model_s)` over the draws `s`.

        Args:
            u: Data of the kind that the sampler took.
            draws: Use only this many evenly spaced draws of each chain; `None` takes all.

        Returns:
            One value for each row.
        """

    @abstractmethod
    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> np.ndarray:
        """Rows from the posterior predictive distribution.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the result.

        Returns:
            An array of shape `(*sample_shape, dim)`, or `sample_shape` for a margin.
        """

    def _facts(self, method: str) -> dict[str, str]:
        """The first lines of a summary."""
        return {
            "Method": method,
            "Likelihood": LIKELIHOODS[self.adjustment],
            "Converged": "yes" if self.converged else "NO",
        }

    def _repr(self, **facts: object) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in facts.items())
        return f"{type(self).__name__}({listed}, converged={self.converged})"


def source_of(posterior: AbstractPosterior[Source]) -> Source:
    """What a file must hold beside a posterior's public attributes, to restore it."""
    return posterior._source


def pooled(values: np.ndarray, draws: int | None = None) -> np.ndarray:
    """At most `draws` evenly spaced draws of each chain, one chain after the other."""
    if draws is not None:
        require_count(draws, "draws", 1)
        length = values.shape[1]
        values = values[:, np.arange(min(draws, length)) * length // min(draws, length)]
    return np.concatenate(values)
