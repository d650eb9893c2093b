"""The bootstrap: data like those of a fit, resampled or simulated, and one loop over them."""

from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jax import Array

from jaxvine.conditioning.imputation import step_around
from jaxvine.data.cells import Cells
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import with_margins
from jaxvine.model import AbstractModel
from jaxvine.reporting import progress_bar


def replicate(
    statistics: Callable[[range], Iterable[Sequence[float] | np.ndarray | None]],
    repetitions: int,
    batch_size: int,
    progress: bool | None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A row for each repetition whose statistics exist, and a note on those that give `None`.

    `statistics` gives them for a range of up to `batch_size` repetitions.
    """
    rows = []
    with jax.enable_x64(), progress_bar("Bootstrap", repetitions, "fit", progress) as bar:
        for start in range(0, repetitions, batch_size):
            for found in statistics(range(repetitions)[start : start + batch_size]):
                rows += [found] if found is not None and np.isfinite(found).all() else []
                bar.update()
    failed = repetitions - len(rows)
    note = f"{failed} of {repetitions} bootstrap fits failed and were left out."
    return np.array(rows), (note,) if failed else ()


def simulate(
    key: Array, model: AbstractModel, rows: int, covariates: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Draws in float64, on the host."""
    with jax.enable_x64():
        if covariates:
            return np.asarray(model.simulate(key, rows, *covariates))
        return np.asarray(model.sample(key, rows))


def _steps(upper: np.ndarray, lower: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The ends of the step, among those of a column of data, in which each `u` lies; else `u`."""
    steps = np.unique(np.stack([upper, lower], 1)[upper > lower], axis=0)
    return step_around(steps, u) if len(steps) else np.stack([u, u])


def why_not_simulated(data: Observations) -> str | None:
    """What keeps `simulate_like` from imitating these data, if anything does."""
    if data.gaps is None and not data.censored_columns:
        return None
    flaw = "censored values" if data.gaps is None else "gaps"
    return f"has {flaw}, and the model does not say how they arise"


def simulate_like(key: Array, model: AbstractModel, data: Observations) -> Observations:
    """As many draws as there are data, with their steps; and as ranks, if the data are ranks.

    Continuous ranks get exactly the data's values, and so their ties.
    """
    draws, cells = simulate(key, model, len(data.weights), data.covariates), data.cells
    if cells is None:
        return data.with_values(with_margins(draws, data.values) if data.are_ranks else draws)
    ends = np.stack(list(map(_steps, cells.upper.T, cells.lower.T, draws.T)), -1)
    drawn = Cells(ends[0], ends[1], cells.discrete, cells.names)
    found = Observations(ends.mean(0), data.weights, data.names, cells=drawn)
    return found.ranked_again() if data.are_ranks else found
