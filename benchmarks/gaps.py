"""Estimation with gaps and censored values: `python -m benchmarks.gaps [part ...]`."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import print_header, print_row, show

VINE = jv.VineCopula(
    jv.VineStructure.dvine([0, 1, 2]), [[jv.Gumbel(2.0), jv.Gaussian(0.5)], [jv.Clayton(0.5)]]
)
JOINT = jv.JointDistribution(
    VINE, [jv.margins.Normal(0.0, 1.0), jv.margins.Gamma(3.0, 1.0), jv.margins.Normal(5.0, 2.0)]
)


def pairwise(_options):
    """Selection on the FX data with cells masked at random, beside the peer's."""
    print_header("Masked", "Log-likelihood", "Peer's", "Time", "Peer's", "Speed-up")
    for share in (0.05, 0.2):
        u = harness.copula_data()
        u = jv.pseudo_observations(
            np.where(np.random.default_rng(0).random(u.shape) < share, np.nan, u)
        )
        ours, peer = (
            (lambda u=u: jv.select(u, missing="pairwise")),
            lambda u=u: harness.peer_select(u),
        )
        own, other = harness.warm_seconds(lambda ours=ours: ours().loglik, peer, rounds=3)
        logliks = f"{ours().loglik:.2f}", f"{peer().loglik():.2f}"
        print_row(f"{share:.0%}", *logliks, show(own), show(other), f"{other / own:.1f}x")


def real(options):
    """The gaps of the air quality, and the censored claims of Frees and Valdez (1998)."""
    air, claims = (
        pd.read_csv(options.data / f"{name}.csv") for name in ("airquality", "loss_alae")
    )
    works = {
        "Air quality, pairwise": lambda: jv.fit_joint(air, missing="pairwise"),
        "Air quality, stochastic EM": lambda: jv.fit_joint(air, missing="impute"),
        "Claims, censored; generalised Pareto margins and a Gumbel copula": lambda: jv.fit_joint(
            claims[["loss", "alae"]],
            margins="generalized_pareto",
            copula=jv.Gumbel(1.5),
            method="mle",
            censored={"loss": claims["censored"]},
        ),
    }
    print_header("Fit", "Log-likelihood", "First call")
    for label, work in works.items():
        start = time.perf_counter()
        result = work()
        print_row(label, f"{result.loglik:.2f}", show(time.perf_counter() - start))
    print(f"\nThe claims' `theta` is {result.model.parameters[-1]:.4f}.")


def masked(x, generator):
    """30% of column 1 go missing, the likelier the larger column 0 is."""
    is_gap = generator.random(len(x)) < expit(2 * x[:, 0] - 1.39)
    return np.where(is_gap[:, None] & (np.arange(3) == 1), np.nan, x)


def print_study(label, truth, fits):
    """Each parameter's bias in standard deviations of its estimate, and the coverage."""
    truth, rows = np.asarray(truth.parameters), []
    for result in fits:
        rows.append([result.model.parameters, *result.confidence_intervals().T])
    estimates, lower, upper = np.swapaxes(rows, 0, 1)
    bias = (estimates.mean(0) - truth) / estimates.std(0)
    coverage = 100 * np.mean((lower <= truth) & (truth <= upper), 0)
    cells = " ".join(f"{x:+.2f}" for x in bias), " ".join(f"{x:.1f}" for x in coverage)
    print_row(label, *cells)


def samples(options):
    for seed in range(options.repetitions):
        yield (
            np.asarray(JOINT.sample(jax.random.key(seed), options.rows)),
            np.random.default_rng(seed),
        )


def imputation(options):
    """Values that are missing at random, but not completely."""
    print_header("Fit", "Bias / sd", "Coverage of 95% intervals")
    for missing, method in ("drop", "mle"), ("impute", "mle"), ("impute", "ranks"):
        tables = (masked(*sample) for sample in samples(options))
        fits = (jv.fit(JOINT, x, method=method, missing=missing) for x in tables)
        print_study(f"margins and vine, {method}, {missing}", JOINT, fits)
    for missing in "drop", "impute":
        tables = (jv.pseudo_observations(masked(*sample)) for sample in samples(options))
        fits = (jv.fit(VINE, u, missing=missing) for u in tables)
        print_study(f"vine on ranks, {missing}", VINE, fits)


def at_random(options):
    """Pairwise fits with 20% of all cells masked, and ranks of a censored variable."""
    print_header("Fit", "Bias / sd", "Coverage of 95% intervals")
    for method in "sequential", "mle":
        tables = (np.where(g.random(x.shape) < 0.2, np.nan, x) for x, g in samples(options))
        fits = (
            jv.fit(VINE, jv.pseudo_observations(x), method=method, missing="pairwise")
            for x in tables
        )
        print_study(f"pairwise, {method}", VINE, fits)

    def censored(x, generator):
        limits = generator.normal(0.75, 1, len(x))
        seen = np.column_stack([np.minimum(x[:, 0], limits), x[:, 1:]])
        return jv.pseudo_observations(seen, censored={0: x[:, 0] > limits})

    fits = (jv.fit(VINE, censored(*sample)) for sample in samples(options))
    print_study("Kaplan-Meier ranks, 30% censored", VINE, fits)


def conditioning(_options):
    """A Gaussian D-vine with its middle variable censored above a limit, against exact terms."""
    print_header("Correlations", "Censored", "Error of a censored row's term", "Bias", "If a leaf")
    for rho, partial in (0.5, 0.3), (0.8, 0.5):
        pairs = [[jv.Gaussian(rho)] * 2, [jv.Gaussian(partial)]]
        vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), pairs)
        outer = rho**2 + partial * (1 - rho**2)
        matrix = np.array([[1, rho, outer], [rho, 1, rho], [outer, rho, 1]])
        leaf = jv.VineCopula.from_correlation(matrix, structure=jv.VineStructure.dvine([1, 0, 2]))
        u = np.asarray(vine.sample(jax.random.key(0), 2**17, quasi=True))
        z, slope = ndtri(u[:, [0, 2]]), rho / (1 + outer)
        pair = stats.multivariate_normal(cov=matrix[::2, ::2]).logpdf(z) - stats.norm.logpdf(z).sum(
            1
        )
        for share in 0.1, 0.3, 0.5:
            flags, seen = u[:, 1] > 1 - share, np.minimum(u, [1, 1 - share, 1])
            beyond = ndtr((slope * z.sum(1) - ndtri(1 - share)) / np.sqrt(1 - 2 * slope * rho))
            exact = (pair + np.log(beyond / share))[flags]
            errors = [
                np.asarray(model.log_prob(seen, censored={1: flags}))[flags] - exact
                for model in (vine, leaf)
            ]
            bias = jv.fit(vine, seen, censored={1: flags}).model.parameters - vine.parameters
            cells = f"{np.abs(errors[0]).mean():.3f}", " ".join(f"{x:+.4f}" for x in bias)
            print_row(
                f"{rho}, {rho}; {partial}", f"{share:.0%}", *cells, f"{np.abs(errors[1]).max():.0e}"
            )


PARTS = {part.__name__: part for part in (pairwise, real, imputation, at_random, conditioning)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--data", type=Path, help="the folder of the tables for the part 'real'")
    parser.add_argument("--repetitions", type=int, default=400)
    parser.add_argument("--rows", type=int, default=500)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.parts or [name for name in PARTS if options.data or name != "real"]:
        PARTS[name](options)


if __name__ == "__main__":
    main()
