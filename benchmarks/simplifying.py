"""Size and power of the simplifying test: `python -m benchmarks.simplifying`."""

import argparse
import warnings

import jax
import numpy as np

import jaxvine as jv
from benchmarks.harness import print_header, print_row

LEVEL = 0.05


def gaussian(dim):
    """A C-vine with a tau of 0.5 in its first tree and 0.3 in all others."""
    trees = [[jv.Gaussian.from_tau(0.3 if t else 0.5)] * (dim - 1 - t) for t in range(dim - 1)]
    return jv.VineCopula(jv.VineStructure.cvine(list(range(dim))), trees)


def clayton(dim):
    """The Clayton copula with a tau of 0.5, as a D-vine."""
    trees = [[jv.Clayton(2 / (1 + 2 * t))] * (dim - 1 - t) for t in range(dim - 1)]
    return jv.VineCopula(jv.VineStructure.dvine(list(range(dim))), trees)


def varying(dim, shift):
    """The Gaussian vine, whose last correlation moves by `shift` of the root's normal score."""
    vine = gaussian(dim)
    last = np.arange(vine.parameters.size) == vine.parameters.size - 1
    root = vine.edges[-1].conditioning_set[0]
    return jv.ml.NonSimplifiedVine(vine, varying=last, module=lambda z: shift(z[root])[None])


def ranks(model, u, _):
    return jv.fit(model, jv.pseudo_observations(u), method="sequential")


def known(model, u, _):
    return jv.fit(model, u, method="sequential")


def joint(model, u, _):
    return jv.fit(model, jv.pseudo_observations(u))


def weighted(model, u, generator):
    weights = generator.exponential(size=len(u))
    return jv.fit(model, jv.pseudo_observations(u), method="sequential", weights=weights)


def gaps(model, u, generator):
    u = jv.pseudo_observations(np.where(generator.random(u.shape) < 0.1, np.nan, u))
    return jv.fit(model, u, method="sequential", missing="pairwise")


def selected(model, u, _):
    return jv.select(jv.pseudo_observations(u), structure=model.structure)


def kernel(model, u, _):
    return jv.select(jv.pseudo_observations(u), structure=model.structure, families=["kernel"])


FITS = {
    ranks: "ranks",
    known: "known margins",
    joint: "joint maximum likelihood",
    weighted: "random weights",
    gaps: "10% missing",
    selected: "families selected",
    kernel: "kernel pairs",
}


def rejections(truth, model, rows, fitted, repetitions, seed):
    """How often the vine is rejected, and each of its edges, in %."""
    generator, found = np.random.default_rng(seed), []
    for u in np.asarray(truth.sample(jax.random.key(seed), (repetitions, rows))):
        test = jv.diagnostics.simplifying_test(fitted(model, u, generator))
        found.append([test.p_value, *(edge.p_value for edge in test.edges.values())])
    whole, *edges = 100 * np.mean(np.array(found) < LEVEL, 0)
    return whole, np.array(edges)


def print_sizes(cases, repetitions):
    families = gaussian, clayton
    columns = [f"{f.__name__.title()}, {part}" for f in families for part in ("vine", "edges")]
    print_header("Variables", "Rows", "Fit", *columns)
    for index, (dim, rows, fitted) in enumerate(cases):
        cells = []
        for k, vine in enumerate(family(dim) for family in families):
            whole, edges = rejections(vine, vine, rows, fitted, repetitions, 2 * index + k)
            spread = f" ({edges.min():.1f}-{edges.max():.1f})" if len(edges) > 1 else ""
            cells += [f"{whole:.1f}", f"{edges.mean():.1f}{spread}"]
        print_row(dim, rows, FITS[fitted], *cells)


def size(repetitions):
    shapes = [(dim, rows) for dim in (3, 5) for rows in (500, 1000)]
    cases = [(*shape, fitted) for shape in shapes for fitted in (known, ranks)]
    others = [(3, 100), (5, 100), (5, 200), (8, 1000)]
    print_sizes(cases + [(*shape, ranks) for shape in others], repetitions)


def variants(repetitions):
    cases = [(4, 500, fitted) for fitted in (joint, weighted, gaps, selected)]
    print_sizes([*cases, (8, 500, ranks)], repetitions)


def kernels(repetitions):
    print_sizes([(3, 500, kernel)], repetitions)


def power(repetitions):
    shifts = {
        "0.2 z": lambda z: 0.2 * z,
        "0.5 z": lambda z: 0.5 * z,
        "0.3 (z² - 1)": lambda z: 0.3 * (z**2 - 1),
        "0.6 (z² - 1)": lambda z: 0.6 * (z**2 - 1),
    }
    shapes = [(dim, rows) for dim in (3, 5) for rows in (500, 1000)]
    print_header("Shift", *(f"{dim} variables, {rows} rows" for dim, rows in shapes))
    for name, shift in shifts.items():
        cells = []
        for dim, rows in shapes:
            truth = varying(dim, shift)
            whole, edges = rejections(truth, truth.vine, rows, ranks, repetitions // 5, rows)
            cells.append(f"{whole:.0f}" + f" ({edges[-1]:.0f})" * (len(edges) > 1))
        print_row(name, *cells)


def main():
    studies = {study.__name__: study for study in (size, power, variants, kernels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=1000, help="a fifth of it for power")
    parser.add_argument("--studies", nargs="+", choices=list(studies), default=list(studies))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jv.FitWarning)
    for name in options.studies:
        studies[name](options.repetitions)


if __name__ == "__main__":
    main()
