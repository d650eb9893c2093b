"""Box probabilities of Gaussian vines of three variables, beside an independent quadrature.

python -m benchmarks.boxes [--boxes 1000]

Structures, partial correlations up to 0.99 in size, corners and limits are random. Three sides in
ten are thin or free instead. The vine runs at its default options, and in JAX's default precision.
"""

import argparse
import itertools

import jax
import numpy as np
from scipy import special

import jaxvine as jv
from benchmarks.harness import print_header, print_row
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
    """For one box after another: its probability, the estimate, and its error."""
    for seed in itertools.count():
        structure = jv.VineStructure.dvine(rng.permutation(3))
        first, second, third = partials = rng.choice(PARTIALS, 3)
        pairs = [[jv.Gaussian(first), jv.Gaussian(second)], [jv.Gaussian(third)]]
        with jax.enable_x64():
            correlation, box = np.asarray(structure.correlation_matrix(partials)), random_box(rng)
        if (exact := normal_box(correlation, *special.ndtri(box), 200)) > DEPTHS[-1]:
            vine, key = jv.VineCopula(structure, pairs), jax.random.key(seed)
            value, error = map(float, vine.probability(*box, key=key, return_error=True))
            yield exact, value, error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boxes", type=int, default=1000)
    rows = itertools.islice(trials(np.random.default_rng(1)), parser.parse_args().boxes)
    exact, value, error = np.array(list(rows)).T
    missed = abs(value / exact - 1)
    # Neither the reference nor a float32 result is good beyond a millionth.
    is_covered = missed < 2 * error / exact + 1e-6
    print_header(
        "Probability", "Boxes", "Median error", "Worst error", "Within two standard errors"
    )
    for high, low in itertools.pairwise(DEPTHS):
        own = (exact > low) & (exact <= high * (1 + 1e-6))
        errors = f"{np.median(missed[own]):.4%}", f"{missed[own].max():.2%}"
        print_row(f"{high:g} to {low:g}", own.sum(), *errors, f"{is_covered[own].mean():.0%}")


if __name__ == "__main__":
    main()
