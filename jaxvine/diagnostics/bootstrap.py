"""The parametric bootstrap: simulate from a fitted copula, and start again from the sample."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count, require_key
from jaxvine.fitting.result import FitResult
from jaxvine.fitting.vine_inference import VineInference
from jaxvine.joint.inference import JointInference
from jaxvine.measures.simulation import simulate_like
from jaxvine.reporting import progress_bar, warn

_TOLERATED_FAILURES = 0.05


def repeatable(result: Any, argument: str, *, without_margins: bool = False) -> VineInference:
    """What is needed to repeat a fit on simulated data, or an error if that cannot be done."""
    if not isinstance(result, FitResult):
        raise TypeError(
            f"{argument} must be the result of fit or select, because the bootstrap repeats "
            f"its estimator; got {type(result).__name__}."
        )
    inference = result._inference
    if without_margins and isinstance(inference, JointInference) and result.method == "ranks":
        inference = inference.copula
    if not isinstance(inference, VineInference):
        raise TypeError(
            f"{argument} must be the fit of a vine or a pair copula; got that of a "
            f"{type(result.model).__name__}. Fit its copula to pseudo_observations of the data."
        )
    data = inference.data
    obstacles = {
        "has rows in other processes": data.distributed,
        "has weights, which a simulated sample cannot imitate": np.ptp(data.weights) > 1e-12,
        "has a nonparametric pair, which the bootstrap would not estimate again": any(
            kind.tables for kind in inference.vine._layout.kinds
        ),
        "did not converge": not result.converged,
    }
    for reason in [reason for reason, applies in obstacles.items() if applies][:1]:
        raise ValueError(f"{argument} {reason}.")
    return inference


def parametric_bootstrap(
    key: Array,
    inference: VineInference,
    statistics: Callable[[Array, Observations], Sequence[float] | None],
    repetitions: int,
    progress: bool | None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A row of `statistics` for each sample whose refit succeeds, and a note on the others."""
    require_key(key)
    require_count(repetitions, "repetitions", 1)
    data, rows = inference.data, []
    with jax.enable_x64(), progress_bar("Bootstrap", repetitions, "fit", progress) as bar:
        for index in range(repetitions):
            sample_key, other_key = jax.random.split(jax.random.fold_in(key, index))
            found = statistics(other_key, simulate_like(sample_key, inference.vine, data))
            if found is not None and np.isfinite(found).all():
                rows.append(found)
            bar.update()
    failed = repetitions - len(rows)
    note = f"{failed} of {repetitions} bootstrap fits failed and were left out."
    if not rows:
        raise FloatingPointError(f"All {repetitions} bootstrap fits failed.")
    if failed > _TOLERATED_FAILURES * repetitions:
        warn(note)
    return np.array(rows), (note,) if failed else ()
