"""Box probabilities of Gaussian vines of three variables, beside an independent quadrature.

python -m benchmarks.boxes [--boxes 1000]

Structures, partial correlations up to 0.99 in size, corners and limits are random. Three sides in
ten are thin or free instead. The vine runs at its default options, and in JAX's default precision.
"""

import argparse
import itertools
import time

import jax
import numpy as np
from scipy import special

import jaxvine as jv
from tests.references.normal_boxes import normal_box

PARTIALS = [-0.99, -0.95, -0.8, -0.5, -0.2, 0.2, 0.5, 0.8, 0.95, 0.99]
DEPTHS = [1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-12]


def random_box(rng):
    """The lower and the upper limits, as probabilities."""
    scores = rng.uniform(-1.5, 5.7, 3) if rng.random() < 0.5 else np.full(3, rng.uniform(0, 5.7))
    is_upper, shape = rng.random(3) < 0.5, rng.random(3)
    box = np.where(is_upper, [scores, [np.inf] * 3], [[-np.inf] * 3, -scores])
    start = rng.normal(0, 1.5, 3)
    box = np.where(shape < 0.2, [start, start + 10 ** rng.uniform(-4, 0, 3)], box)
    return special.ndtr(np.where(shape > 0.9, [[-np.inf], [np.inf]], box))


def trials(rng):
    """For one box after another: its probability, the estimate, its error, and the seconds."""
    for seed in itertools.count():
        structure = jv.VineStructure.dvine(rng.permutation(3))
        first, second, third = partials = rng.choice(PARTIALS, 3)
        pairs = [[jv.Gaussian(first), jv.Gaussian(second)], [jv.Gaussian(third)]]
        with jax.enable_x64():
            correlation, box = np.asarray(structure.correlation_matrix(partials)), random_box(rng)
        if (exact := normal_box(correlation, *special.ndtri(box), 200)) > DEPTHS[-1]:
            vine, key, start = jv.VineCopula(structure, pairs), jax.random.key(seed), time.time()
            value, error = map(float, vine.probability(*box, key=key, return_error=True))
            yield exact, value, error, time.time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boxes", type=int, default=1000)
    rows = itertools.islice(trials(np.random.default_rng(1)), parser.parse_args().boxes)
    exact, value, error, seconds = np.array(list(rows)).T
    missed = abs(value / exact - 1)
    # Neither the reference nor a float32 result is good beyond a millionth.
    is_covered = missed < 2 * error / exact + 1e-6
    print("| Probability | Boxes | Median error | Worst error | Within two standard errors |")
    print("|---|---|---|---|---|")
    for high, low in itertools.pairwise(DEPTHS):
        own = (exact > low) & (exact <= high * (1 + 1e-6))
        print(
            f"| {high:g} to {low:g} | {own.sum()} | {np.median(missed[own]):.4%} "
            f"| {missed[own].max():.2%} | {is_covered[own].mean():.0%} |"
        )
    print(f"The first box took {seconds[0]:.1f} s, and the median one {np.median(seconds):.3f} s.")


if __name__ == "__main__":
    main()
