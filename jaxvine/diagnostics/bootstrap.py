"""Tests by the parametric bootstrap: simulate from a fit, and start again from the sample."""

from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jax import Array

from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count, require_key
from jaxvine.fitting.bootstrap import replicate, simulate_like, why_not_simulated
from jaxvine.fitting.inference import Inference, StoredInference
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.reporting import warn

_TOLERATED_FAILURES = 0.05

Statistics = Iterable[Sequence[float] | None]
"""The statistics of each sample of a batch, or `None` where its refit failed."""
_OfBatch = Callable[[Sequence[Array], Sequence[Observations]], Statistics]


def repeatable(result: object, argument: str) -> Inference:
    """What is needed to repeat a fit on simulated data, or an error if that cannot be done."""
    if not isinstance(result, FitResult):
        raise TypeError(
            f"{argument} must be the result of fit or select, because the bootstrap repeats "
            f"its estimator; got {type(result).__name__}."
        )
    inference = inference_of(result)
    if isinstance(inference, StoredInference):
        raise ValueError(f"{argument} comes from a file, which does not hold its data.")
    model, data = inference.model, inference.data
    if obstacle := why_not_simulated(data):
        raise ValueError(f"{argument} {obstacle}, so no sample like its data can be simulated.")
    parts = model.vine_parts() if model.copula_part.label_variables else [model.copula_part]
    has_kernel = model.event_shape and any(part.nonparametric_df() for part in parts)
    obstacles = {
        "has rows in other processes": data.distributed,
        "has weights, which a simulated sample cannot imitate": np.ptp(data.weights) > 1e-12,
        "has a nonparametric pair, which the bootstrap would not estimate again. In fit_joint, "
        "families='classic' rules those out": has_kernel,
        "did not converge": not result.converged,
    }
    for reason, applies in obstacles.items():
        if applies:
            raise ValueError(f"{argument} {reason}.")
    return inference


def parametric_bootstrap(
    key: Array, inference: Inference, statistics: _OfBatch, repetitions: int, progress: bool | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A row of `statistics` for each sample whose refit succeeds, and a note on the others.

    That function takes a batch of samples, with a key for each.
    """
    require_key(key)
    require_count(repetitions, "repetitions", 1)

    def of_samples(indices: range) -> Statistics:
        keys = [jax.random.split(jax.random.fold_in(key, index)) for index in indices]
        samples = [simulate_like(own[0], inference.model, inference.data) for own in keys]
        return statistics([own[1] for own in keys], samples)

    rows, notes = replicate(of_samples, repetitions, inference.batch_size, progress)
    if not len(rows):
        raise FloatingPointError(f"All {repetitions} bootstrap fits failed.")
    if repetitions - len(rows) > _TOLERATED_FAILURES * repetitions:
        warn(notes[0])
    return rows, notes
