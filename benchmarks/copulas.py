"""The R-vine beside factor, Archimedean and market-sector copulas; and the factor integral.

python -m benchmarks.copulas [--dax FILE] [--parts comparison integral stochastic]
"""

import argparse
import time

import jax
import numpy as np
from scipy import signal
from scipy.special import expit, log_expit, logsumexp

import jaxvine as jv
from benchmarks.harness import copula_data, print_header, print_row, seconds, show
from benchmarks.structures import with_error

KEY = jax.random.key(0)

# Neither table has indices. One column stands for the market, and a sector's first for its index.
SECTORS = {
    "FX": ("SGD", ["USD JPY CHF GBP", "AUD NZD CAD KRW ZAR", "NOK SEK", "PLN CZK HUF"]),
    "DAX": ("SIE", ["ALV DBK MUV2", "DAI BMW VOW3", "BAS BAYN LIN FME SAP", "EOAN RWE DTE"]),
}
ARCHIMEDEAN = [jv.Frank(1.0), jv.AliMikhailHaq(0.5)] + [
    family(1.5, rotation=turn) for family in (jv.Clayton, jv.Gumbel, jv.Joe) for turn in (0, 180)
]


def methods(market, sectors):
    groups = [sector.split() for sector in sectors]
    members = {group[0]: group[1:] for group in groups}

    def archimedean(u):
        fits = (jv.fit(jv.ArchimedeanCopula(pair, u.shape[1]), u) for pair in ARCHIMEDEAN)
        return min(fits, key=lambda result: result.aic)

    def market_sector(residuals):
        return lambda u: jv.select(u, **jv.market_sector(market, members, residuals=residuals))

    return {
        "R-vine": jv.select,
        "Market-sector vine": market_sector("gaussian"),
        "Market-sector vine, two trees": market_sector(None),
        "Bi-factor": lambda u: jv.select_factors(u, groups=groups),
        "Two factors": lambda u: jv.select_factors(u, 2),
        "One factor": jv.select_factors,
        "Archimedean": archimedean,
    }


def compare(dax):
    """Two thirds of the rows, at random, are fitted. A short first fit compiles the kernels."""
    tables = {"FX": jv.Table(copula_data(), jv.datasets.fx_returns().columns)}
    if dax:
        with open(dax) as file:
            names = [name.strip('"\n').removesuffix(".DE") for name in file.readline().split(",")]
        tables["DAX"] = jv.Table(copula_data(dax), names)
    print_header(
        "Data", "Model", "Parameters", "AIC", "Held out, a row", "Against the R-vine", "Time"
    )
    for name, u in tables.items():
        is_held = np.random.default_rng(0).permutation(len(u)) % 3 == 0
        fitted, held, first = u[~is_held], u[is_held], None
        for label, method in methods(*SECTORS[name]).items():
            method(fitted if label == "Archimedean" else fitted[:100])
            start = time.perf_counter()
            result = method(fitted)
            duration, rows = time.perf_counter() - start, np.asarray(result.model.log_prob(held))
            first = rows if first is None else first
            print_row(
                name,
                f"{label}: {result.model.pair!r}" if label == "Archimedean" else label,
                result.n_parameters,
                f"{result.aic:.0f}" + ("" if result.converged else " (not converged)"),
                f"{rows.mean():.3f}",
                "" if rows is first else with_error(rows - first, "+.3f"),
                show(duration),
            )


def by_fixed_rule(model, u, v, log_weights):
    points = (np.stack(np.broadcast_arrays(x[:, None], v), -1) for x in u.T)
    logs = sum(np.asarray(p.log_prob(x)) for p, x in zip(model.links, points, strict=True))
    return logsumexp(logs + log_weights, 1)


def integral():
    """The worst error among 200 draws, against 12,001 even steps of the factor's logit."""
    t = np.linspace(-25, 25, 12_001)
    fine = expit(t), log_expit(t) + log_expit(-t) + np.log(t[1] - t[0])
    print_header(
        "Links", "Variables", "Tau", "25 fixed nodes", "50 fixed nodes", "jaxvine", "1,000 rows"
    )
    for family in (jv.StudentT, jv.Gumbel):
        for dim, tau in ((7, 0.7), (100, 0.5), (100, 0.9)):
            model = jv.FactorCopula([family.from_tau(tau)] * dim)
            u = np.asarray(model.sample(KEY, 1000))
            rules = (np.polynomial.legendre.leggauss(size) for size in (25, 50))
            found = [by_fixed_rule(model, u[:200], (x + 1) / 2, np.log(w / 2)) for x, w in rules]
            errors = np.abs(
                [*found, model.log_prob(u[:200])] - by_fixed_rule(model, u[:200], *fine)
            )
            duration = seconds(lambda model=model, u=u: model.log_prob(u))
            print_row(
                family.__name__,
                dim,
                tau,
                *(f"{float(f'{x:.1g}'):g}" for x in errors.max(1)),
                show(duration),
            )

    print_header("100 variables, 1,000 rows", "select_factors", "std_errors")
    links = [jv.Gumbel(2.0), jv.StudentT(0.7, 4.0), jv.Clayton(1.0), jv.Frank(5.0)] * 25
    for label, groups in (("One factor", None), ("Bi-factor, ten groups", np.arange(100) // 10)):
        second = None if groups is None else [jv.Gumbel(1.5), jv.Frank(4.0)] * 50
        u = jv.pseudo_observations(jv.FactorCopula(links, second, groups=groups).sample(KEY, 1000))
        jv.select_factors(
            u[:100, :20], groups=groups if groups is None else groups[:20]
        ).std_errors()
        start = time.perf_counter()
        result = jv.select_factors(u, groups=groups)
        print_row(label, show(time.perf_counter() - start), show(seconds(result.std_errors)))


def stochastic(samples=10, steps=2000):
    """Estimates of tree 1, also if its arguments are h-functions at the realised taus of tree 0."""
    pairs = [[jv.Gaussian.from_tau(0.5)] * 2, [jv.Gaussian.from_tau(0.3)]]
    vine = jv.VineCopula(jv.VineStructure.dvine(range(3)), pairs)
    model = jv.dynamics.StochasticVine(vine, spread=[0.3] * 3, persistence=0.95, nodes=50)

    def realised(key):
        noise = np.array(jax.random.normal(key, (steps, 3)))
        noise[1:] *= np.sqrt(1 - 0.95**2)
        paths = np.arctanh([0.5, 0.5, 0.3]) + 0.3 * signal.lfilter([1], [1, -0.95], noise, 0)
        return vine.with_parameters(np.sin(np.pi / 2 * np.tanh(paths))).sample(
            jax.random.fold_in(key, 1)
        )

    print_header(
        "Data, and the truth in the second tree", "tau = 0.3", "spread = 0.3", "persistence = 0.95"
    )
    for label, draw in {
        "The model's": lambda k: model.sample(k, steps),
        "With realised taus": realised,
    }.items():
        fits = [jv.fit(model, draw(key)).model for key in jax.random.split(KEY, samples)]
        found = np.array([[m.vine.pairs[1][0].tau(), m.spread[2], m.persistence] for m in fits])
        print_row(label, *(with_error(column, ".3f") for column in found.T))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dax", help="VineCopula's daxreturns, as a CSV file")
    parts = {
        "comparison": lambda: compare(options.dax),
        "integral": integral,
        "stochastic": stochastic,
    }
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
