"""Size and power of the goodness-of-fit tests: `python -m benchmarks.goodness_of_fit`.

This is the warp-speed bootstrap: each sample gets one
bootstrap repetition, and the repetitions of all samples together give the critical values.
"""

import argparse

import jax
import numpy as np

import jaxvine as jv
from benchmarks.harness import print_header, print_row

LEVEL = 0.05


def vine_of(family):
    """A D-vine of three variables with taus of 0.5 and 0.4, and 0.25 in its second tree."""
    pairs = [[family.from_tau(0.5), family.from_tau(0.4)], [family.from_tau(0.25)]]
    return jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), pairs)


def rejection_rates(truth, model, repetitions, rows, *, ranks=True, method="sequential"):
    """By test, how often it rejects `model` when that is fitted to samples from `truth`."""
    found = []
    for key in jax.random.split(jax.random.key(0), repetitions):
        sample_key, test_key = jax.random.split(key)
        u = np.asarray(truth.sample(sample_key, rows))
        result = jv.fit(model, jv.pseudo_observations(u) if ranks else u, method=method)
        found.append(jv.diagnostics.goodness_of_fit(test_key, result, repetitions=1))
    rates = {}
    for name in found[0]:
        observed = np.array([tests[name].statistic for tests in found])
        pooled = np.concatenate([tests[name].replicates for tests in found])
        if name == "information_ratio":
            low, high = np.quantile(pooled, [LEVEL / 2, 1 - LEVEL / 2])
        else:
            low, high = -np.inf, np.quantile(pooled, 1 - LEVEL)
        rates[name] = np.mean((observed < low) | (observed > high))
    return rates


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=250)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    gaussian, clayton = vine_of(jv.Gaussian), vine_of(jv.Clayton)
    size = options.repetitions, options.rows
    studies = {
        "Size, Gaussian": rejection_rates(gaussian, gaussian, *size),
        "Size, Clayton": rejection_rates(clayton, clayton, *size),
        "Size, Gaussian, joint fit, known margins": rejection_rates(
            gaussian, gaussian, *size, ranks=False, method="mle"
        ),
        "Power, Gaussian fitted to Clayton": rejection_rates(clayton, gaussian, *size),
    }
    print("Rejections in % at the 5% level, in {} samples of {} rows.".format(*size))
    print_header("Test", *studies)
    for name in studies["Size, Gaussian"]:
        print_row(f'`"{name}"`', *(f"{100 * rates[name]:.1f}" for rates in studies.values()))


if __name__ == "__main__":
    main()
