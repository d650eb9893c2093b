"""Discrete data inside `jit` beside version 0.2, and selection on rainfall beside the peer.

python -m benchmarks.waits.cells [RAIN.csv] [--only compilation|selection] [--jobs JOB ...]

Each first call has a process of its own, with an empty cache. Without a file, the rainfall is
simulated.
"""

import argparse
import json
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import print_header, print_row, seconds, show

MODULE = "benchmarks.waits.cells"
JOBS = "log_prob", "gradient", "sample", "posterior"


def uniforms(rows):
    covariance = 0.5 + 0.5 * np.eye(4)
    return stats.norm.cdf(np.random.default_rng(0).multivariate_normal([0] * 4, covariance, rows))


def first_call(job):
    """The seconds until a vine of three families on four counts first gives a result."""
    cells = jv.pseudo_observations(stats.poisson.ppf(uniforms(500), 4), discrete=range(4))
    pairs = [
        [jv.Gaussian(0.5), jv.Gumbel(1.5), jv.Clayton(1.0)],
        [jv.Gaussian(0.3)] * 2,
        [jv.Clayton(0.3)],
    ]
    vine, key = jv.VineCopula(jv.VineStructure.dvine(range(4)), pairs), jax.random.key(0)
    joint = jv.JointDistribution(vine, [jv.margins.Poisson(4.0)] * 4)

    def loglik(flat):
        return vine.with_parameters(flat).log_prob(cells).sum()

    work = {
        "log_prob": lambda: jax.jit(loglik)(vine.parameters),
        "gradient": lambda: jax.jit(jax.grad(loglik))(vine.parameters),
        "sample": lambda: jax.jit(lambda key: joint.sample(key, 500))(key),
        "posterior": lambda: (
            jv.bayes.sample_posterior(key, vine, cells, warmup=5, draws=5).parameters
        ),
    }
    with warnings.catch_warnings(action="ignore"):  # so short a chain has not converged
        return seconds(work[job])


def compilation(jobs):
    print_header("First call on four counts", "jaxvine", "0.2", "Speed-up")
    for job in jobs:
        now, then = (
            run(MODULE, "first", job) for run in (harness.in_fresh_process, harness.released)
        )
        print_row(job, show(now), show(then), f"{then / now:.1f}x")


def selection(path):
    """Warm selection among the classic families; a wet day is a point, or the cell of its rank."""
    import pyvinecopulib as pv

    from benchmarks.tables import peer_controls
    from jaxvine.data.cells import Cells

    rain = stats.gamma.ppf(np.maximum(uniforms(2000) - 0.2, 0) / 0.8, 0.7)
    rain = pd.read_csv(path).to_numpy(float) if path else rain
    ranks, (rows, dim) = jv.pseudo_observations(rain, discrete=range(rain.shape[1])), rain.shape
    upper = np.asarray(ranks.upper) * rows / (rows + 1)
    dry_days = Cells(upper, np.where(rain == 0, 0, upper), [True] * dim)
    print_header(f"Rainfall, {rows:,} x {dim}", "jaxvine", "pyvinecopulib", "Speed-up")
    for name, cells in {"all days as cells": ranks, "dry days as cells": dry_days}.items():
        u = np.asfortranarray(np.hstack([cells.upper, cells.lower]))

        def peer(u=u):
            return pv.Vinecop.from_data(u, controls=peer_controls(), var_types=["d"] * dim)

        ours, theirs = harness.warm_seconds(lambda cells=cells: jv.select(cells).loglik, peer, 3)
        print_row(name, show(ours), show(theirs), f"{theirs / ours:.1f}x")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("path", nargs="?")
    parser.add_argument("--only", choices=["compilation", "selection"])
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    options = parser.parse_args()
    if options.only != "selection":
        compilation(options.jobs)
    if options.only != "compilation":
        jax.config.update("jax_enable_x64", True)
        selection(options.path)


if __name__ == "__main__":
    if sys.argv[1:2] == ["first"]:
        print(json.dumps(first_call(sys.argv[2])))
    else:
        main()
