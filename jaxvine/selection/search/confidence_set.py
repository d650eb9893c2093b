"""The models that held-out rows cannot tell from the best one."""

import numpy as np
from scipy.special import ndtri


def confidence_set(log_densities: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Which models may have the highest expected log density (Kim and Ramdas, 2025).

    On the first half of the rows, each model gets the rival that is most significantly ahead of
    it. It is dropped if a one-sided paired test on the second half confirms that. So the best
    model stays with probability `level`, however many there are. The leader on all rows stays too.
    `log_densities` has shape `(models, rows)`, with the rows in a random order.
    """
    values, half = np.nan_to_num(log_densities, nan=-1e9, neginf=-1e9), len(weights) // 2

    def leads(rows: slice) -> np.ndarray:
        """The z statistic by which the model of each column is ahead of that of each row."""
        own, w = values[:, rows], weights[rows]
        statistics = np.empty((len(own), len(own)))
        for model, row in enumerate(own):
            total = (own - row) @ w
            spread = np.linalg.norm(w * (own - row - total[:, None] / w.sum()), axis=1)
            # Vines with the same density differ only by rounding.
            statistics[model] = total / (spread + 1e-6)
        np.fill_diagonal(statistics, -np.inf)
        return statistics

    models, rivals = np.arange(len(values)), leads(slice(half)).argmax(1)
    is_kept = leads(slice(half, None))[models, rivals] <= ndtri(level)
    return is_kept | (models == np.argmax(values @ weights))
