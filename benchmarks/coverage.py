"""How often 95% intervals hold the true parameters: `python -m benchmarks.coverage`."""

import argparse

import jax
import numpy as np

import jaxvine as jv
from benchmarks.harness import print_header, print_row

TRUTH = jv.VineCopula(
    jv.VineStructure.dvine([0, 1, 2]),
    [[jv.StudentT(0.6, 5.0), jv.Clayton(1.5)], [jv.Gumbel(1.5, rotation=90)]],
)


def study(truth, method, ranks, repetitions, rows):
    """The default kind, and each parameter's coverage by its intervals and by the Hessian's.

    A repetition without an interval counts as a miss.
    """
    hits = np.zeros((2, truth.parameters.size))
    for repetition in range(repetitions):
        u = np.asarray(truth.sample(jax.random.key(repetition), rows))
        result = jv.fit(truth, jv.pseudo_observations(u) if ranks else u, method=method)
        for row, kind in zip(hits, ("auto", "hessian"), strict=True):
            lower, upper = result.confidence_intervals(0.95, kind).T
            row += (lower <= truth.parameters) & (truth.parameters <= upper)
    return result._inference.default_kind, *(hits / repetitions)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=500)
    parser.add_argument("--rows", type=int, default=1000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"Coverage in % in {options.repetitions} samples of {options.rows:,} rows.")
    print_header("Fit", "Margins", "Default kind", "Default", "Hessian")
    for method in ("mle", "sequential"):
        for ranks in (False, True):
            kind, *shares = study(TRUTH, method, ranks, options.repetitions, options.rows)
            cells = [
                f"{100 * share.mean():.1f} ({', '.join(f'{100 * x:.1f}' for x in share)})"
                for share in shares
            ]
            print_row(method, "ranks" if ranks else "known", kind, *cells)


if __name__ == "__main__":
    main()
