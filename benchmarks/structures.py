"""Dissmann's vine beside the search, the average of several vines, and the peer.

python -m benchmarks.structures [--csv FILE ...] [--folds 5] [--parts tables small posterior]
"""

import argparse
import re
import time
import warnings

import jax
import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

import jaxvine as jv
from benchmarks.dissmann import true_vine
from benchmarks.harness import (
    copula_data,
    data_name,
    peer_select,
    print_header,
    print_row,
    show,
)
from jaxvine.structure.trees import canonical

KEY = jax.random.key(0)


def random_mixture(u):
    """What averaging gains without any search: eight uniform structures, with equal weights."""
    keys, dim = jax.random.split(KEY, 8), u.shape[1]
    structures = [jv.VineStructure.random(key, dim, uniform=True) for key in keys]
    return jv.Mixture([jv.select(u, structure=own).model for own in structures])


METHODS = {
    "Dissmann": lambda u: jv.select(u).model,
    "search": lambda u: jv.search(KEY, u).model,
    "average": lambda u: jv.search(KEY, u, average=True).model,
    "eight random": random_mixture,
}


def tables(paths):
    """Copula data, with ties broken at random: a continuous likelihood would reward them."""
    fx = copula_data()
    yield "FX", fx
    yield "FX, first nine", fx[:, :9]
    for path in paths:
        values = copula_data(path)
        noise = np.random.default_rng(0).random(values.shape)
        order = np.lexsort((noise, values), axis=0)
        yield data_name(path), (np.argsort(order, 0) + 1) / (len(values) + 1)
    yield "mixed scenario", np.asarray(true_vine("central", "mixed", "mixed").sample(KEY, (1000,)))


def fitted(method, u):
    """The AIC, the log density as a function of rows, and the seconds."""
    start = time.perf_counter()
    if method == "peer":
        vine = peer_select(u)
        duration = time.perf_counter() - start
        return vine.aic(u), lambda rows: np.log(vine.pdf(np.asfortranarray(rows))), duration
    model = METHODS[method](u)
    duration = time.perf_counter() - start
    return 2 * (model.parameters.size - model.log_prob(u).sum()), model.log_prob, duration


def compare(paths, folds):
    """Each row is held out once. The error is that of the mean of paired differences."""
    print_header("Data", "Method", "AIC", "Held out, a row", "Gain", "Time")
    for name, u in tables(paths):
        jv.select(u)  # so that kernels are compiled
        fold, found = np.random.default_rng(0).permutation(len(u)) % folds, {}
        for method in ("peer", *METHODS):
            aic, _, duration = fitted(method, u)
            held_out = np.empty(len(u))
            for k in range(folds):
                held_out[fold == k] = fitted(method, u[fold != k])[1](u[fold == k])
            found[method] = aic, held_out, duration
        for method, (aic, held_out, duration) in found.items():
            gain = held_out - found["Dissmann"][1]
            print_row(
                f"{name}, {len(u):,} x {u.shape[1]}" if method == "peer" else "",
                method,
                f"{aic:.1f}",
                with_error(held_out, ".3f"),
                "" if method == "Dissmann" else with_error(gain, "+.3f"),
                show(duration),
            )


def with_error(values, form):
    return f"{values.mean():{form}} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def random_problem(seed, dim, rows, families):
    """A uniform structure; families, rotations and taus from 0.1 to 0.5 at random."""
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    structure = jv.VineStructure.random(key, dim, uniform=True)

    def pair():
        family = families[rng.integers(len(families))]
        if len(family.rotations) == 1:
            return family.from_tau(rng.choice([-1, 1]) * rng.uniform(0.1, 0.5))
        rotation = int(rng.choice(family.rotations))
        sign = -1 if rotation in (90, 270) else 1
        return family.from_tau(sign * rng.uniform(0.1, 0.5), rotation=rotation)

    vine = jv.VineCopula(structure, [[pair() for _ in tree] for tree in structure.trees])
    return np.asarray(vine.sample(key, (rows,)))


def small():
    """How often the best of the 480 vines of five variables is reached, in 20 problems."""
    families = jv.Gaussian, jv.Clayton, jv.Gumbel, jv.Frank, jv.Joe
    problems = [random_problem(seed, 5, 500, families) for seed in range(20)]
    every = list(jv.VineStructure.all(5))
    best = [min(jv.select(u, structure=own).aic for own in every) for u in problems]
    print_header("Budget", "Best of 480 reached", "Mean vines fitted")
    for budget in (0, 200, 400, None):
        found = [jv.search(jax.random.key(k), u, budget=budget) for k, u in enumerate(problems)]
        hits = sum(own.aic < aic + 1e-4 for own, aic in zip(found, best, strict=True))
        vines = [int(re.search(r"(\d+) vine", own.notes[-1])[1]) for own in found]
        print_row("default" if budget is None else budget, f"{hits} of 20", f"{np.mean(vines):.0f}")


def exact_evidence(structure, u, rng, draws=2000):
    """Of Frank pairs with uniform taus, by importance sampling of the joint likelihood."""
    result = jv.fit(jv.select(u, structure=structure, families="frank").model, u)
    proposal = multivariate_t(result.model.parameters, result.covariance("hessian"), df=8, seed=rng)
    theta = proposal.rvs(draws)
    loglik = jax.vmap(lambda flat: result.model.with_parameters(flat).log_prob(u).sum())(theta)
    slopes = (jv.Frank(theta + 1e-4).tau() - jv.Frank(theta - 1e-4).tau()) / 2e-4
    return logsumexp(loglik + np.log(slopes / 2).sum(1) - proposal.logpdf(theta))


def posterior():
    """What the approximations cost on four variables, and up to how many the chains agree."""
    print_header("Rows", "Total variation from the exact posterior: median", "largest of 10")
    every = list(jv.VineStructure.all(4))
    for rows in (100, 500):
        distances = []
        for seed in range(10):
            u, rng = random_problem(seed, 4, rows, [jv.Frank]), np.random.default_rng(seed)
            exact = softmax([exact_evidence(own, u, rng) for own in every])
            found = jv.bayes.sample_structures(KEY, u, families="frank", prior_independence=1e-12)
            by_trees = {canonical(own.trees): p for own, p in found.structures.items()}
            approximate = [by_trees.get(canonical(own.trees), 0) for own in every]
            distances.append(np.abs(exact - approximate).sum() / 2)
        print_row(rows, f"{np.median(distances):.3f}", f"{max(distances):.3f}")
    print_header("FX variables", "Converged", "Probability of the best", "Time")
    fx = copula_data()
    for dim in (5, 6, 7, 9):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=jv.FitWarning):
            found = jv.bayes.sample_structures(KEY, fx[:, :dim])
        best, duration = max(found.structures.values()), time.perf_counter() - start
        print_row(dim, "yes" if found.converged else "no", f"{best:.2f}", show(duration))


def main():
    parts = ["tables", "small", "posterior"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--csv", nargs="*", default=[], help="further tables")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "tables" in options.parts:
        compare(options.csv, options.folds)
    if "small" in options.parts:
        small()
    if "posterior" in options.parts:
        posterior()


if __name__ == "__main__":
    main()
