"""Effective samples per second of `sample_posterior`, with default settings, on the FX data.

The baseline is the sampler of Min and Czado, random-walk Metropolis for one parameter at a
time, on pyvinecopulib's likelihood. A useful run of it would take many hours, so it is scaled:

- Its seconds per sweep come from a short run.
- Its effective samples per sweep come from a long run of the same sampler, ideally tuned, on
  the normal distribution with the covariance of our draws on the working scale.

    python -m benchmarks.posterior [dvine] [selected]
"""

import sys
import time

import jax
import numpy as np

import jaxvine as jv
from benchmarks.harness import THREADS, print_header, print_row, show
from jaxvine.bayes.convergence import split_ess
from jaxvine.numerics.working_scale import WorkingScale

SWEEPS, LONG_SWEEPS = 2, 5000
BEST_RATE = 0.23
"""Effective samples per step of a tuned random walk on one normal variable."""


def models(u):
    five = u[["JPY", "USD", "CAD", "AUD", "GBP"]]
    pairs = [[jv.StudentT(0.0, 8.0)] * (4 - tree) for tree in range(4)]
    return {
        "dvine": lambda: (jv.VineCopula(jv.VineStructure.dvine(range(5)), pairs), five),
        "selected": lambda: (jv.select(u).model, u),
    }


def peer_seconds_per_sweep(vine, u, widths):
    """Run the baseline from our posterior medians. Only the changed pair is rebuilt."""
    import pyvinecopulib as pv

    is_df = np.array([name.startswith("df") for name in vine.parameter_names])
    in_its_box = np.where(is_df, np.clip(vine.parameters, 2.1, 49), vine.parameters)
    vine = vine.with_parameters(in_its_box)
    peer, u = jv.to_pyvinecopulib(vine), np.asfortranarray(u)
    pairs = [list(tree) for tree in peer.pair_copulas]
    places = [
        (t, e, k)
        for t, tree in enumerate(vine.pairs)
        for e, pair in enumerate(tree)
        for k in range(len(pair.domains))
    ]
    generator, current = np.random.default_rng(0), peer.loglik(u, num_threads=THREADS)
    start = time.perf_counter()
    for (t, e, k), width in list(zip(places, widths, strict=True)) * SWEEPS:
        old = pairs[t][e]
        values = np.array(old.parameters)
        values[k] += width * generator.standard_normal()
        if old.parameters_lower_bounds[k, 0] < values[k, 0] < old.parameters_upper_bounds[k, 0]:
            pairs[t][e] = pv.Bicop(family=old.family, rotation=old.rotation, parameters=values)
            trial = pv.Vinecop.from_structure(structure=peer.structure, pair_copulas=pairs)
            proposed = trial.loglik(u, num_threads=THREADS)
            if np.log(generator.random()) < proposed - current:
                current = proposed
            else:
                pairs[t][e] = old
    return (time.perf_counter() - start) / SWEEPS


def ideal_ess_per_sweep(precision, chains=16):
    """The worst parameter's rate for the baseline on a normal target, at the best step sizes."""
    generator, size = np.random.default_rng(0), len(precision)
    widths = 2.4 / np.sqrt(np.diag(precision))
    x = generator.multivariate_normal(np.zeros(size), np.linalg.inv(precision), chains).T.copy()
    trace = np.empty((LONG_SWEEPS, size, chains), np.float32)
    for sweep in trace:
        steps = widths[:, None] * generator.standard_normal(x.shape)
        allowances = generator.exponential(size=x.shape)
        for k, (step, allowance) in enumerate(zip(steps, allowances, strict=True)):
            rise = step * (precision[k] @ x + precision[k, k] * step / 2)
            x[k] += step * (rise < allowance)
        sweep[:] = x
    return split_ess(trace.transpose(2, 0, 1)).min() / (chains * LONG_SWEEPS)


def measured(vine, u):
    start = time.perf_counter()
    posterior = jv.bayes.sample_posterior(jax.random.key(0), vine, u)
    spent = time.perf_counter() - start
    ours = posterior.ess.min() / spent

    scale = WorkingScale(vine.layout.domains)
    precision = np.linalg.inv(np.cov(np.concatenate(scale.working(posterior.parameters)).T))
    widths = 2.4 / np.sqrt(np.diag(precision)) * scale.slope(posterior.model.parameters)
    per_sweep = peer_seconds_per_sweep(posterior.model, np.asarray(u), widths)
    rate = ideal_ess_per_sweep(precision)
    return {
        "Parameters": len(posterior.ess),
        "Time, with compilation and warm-up": show(spent),
        "Gradients per draw": f"{posterior._source.records['n_steps'].mean():.1f}",
        "Largest R-hat": f"{posterior.r_hat.max():.4f}",
        "Least ESS: bulk, tails": f"{posterior.ess.min():.0f}, {posterior.tail_ess.min():.0f}",
        "Divergences": posterior.divergences,
        "ESS per second": np.format_float_positional(ours, 3, fractional=False, trim="-"),
        "Baseline: time per sweep": show(per_sweep),
        "Baseline: ESS per sweep": f"{rate:.3g}",
        "Speed-up": f"{ours * per_sweep / rate:.0f}x",
        "The same, were the parameters independent": f"{ours * per_sweep / BEST_RATE:.0f}x",
    }


def main():
    available = models(jv.pseudo_observations(jv.datasets.fx_returns()))
    columns = {name: measured(*available[name]()) for name in sys.argv[1:] or available}
    print_header(
        "NUTS", *({"dvine": "t D-vine of 5", "selected": "Selected vine of 15"}[k] for k in columns)
    )
    for label in next(iter(columns.values())):
        print_row(label, *(column[label] for column in columns.values()))


if __name__ == "__main__":
    main()
