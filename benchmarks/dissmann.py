"""Rerun the simulation study in the appendix of Dissmann et al. (2013), beside its Table A.3.

python -m benchmarks.dissmann [--repetitions 100] [--sizes 500 1000] [--printed-array] [--no-test]
"""

import argparse
import itertools

import jax
import numpy as np

import jaxvine as jv
from benchmarks.harness import print_header, print_row
from jaxvine.data.kendall import kendall_tau

# Two arrays of one vine, each as its diagonal and then tree by tree. The paper prints the second,
# but only in the first do the raised taus of (A.1) fall on 2,3 and 3,6 and 2,6|3, as its text says.
ARRAYS = {
    "central": ["4517623", "322633", "23332", "1162", "567", "67", "7"],
    "printed": ["7465132", "633222", "32233", "2111", "155", "56", "4"],
}
HIGHER_TREES = [[0.2] * 4, [0.15] * 3, [0.1] * 2, [0.05]]
TAUS = {
    "constant": [[0.6, 0.6, 0.6, 0.6, 0.7, 0.7], [0.4, 0.4, 0.4, 0.4, 0.5], *HIGHER_TREES],
    "mixed": [[0.5, 0.55, 0.6, 0.65, 0.7, 0.75], [0.25, 0.3, 0.35, 0.4, 0.45], *HIGHER_TREES],
}
# N is Gaussian, t Student's t, G Gumbel, S survival Gumbel and F Frank.
SCENARIOS = {
    "all Gaussian": ["N" * 6] * 6,
    "all t": ["t" * 6] * 6,
    "all Gumbel": ["G" * 6] * 6,
    "all Frank": ["F" * 6] * 6,
    "mixed": ["SGSGtt", "FNFNt", "GSGS", "NFN", "FN", "N"],
}
# In thousandths: lower, general and upper, for constant and then for mixed taus.
TABLE_A3 = {
    500: [
        (83, 15, 83, 87, 16, 87),
        (77, 19, 78, 80, 20, 82),
        (94, 18, 66, 98, 19, 73),
        (101, 14, 100, 102, 15, 101),
        (90, 19, 90, 90, 21, 90),
    ],
    1000: [
        (58, 10, 57, 61, 11, 60),
        (53, 13, 54, 56, 14, 57),
        (66, 13, 48, 68, 14, 50),
        (77, 10, 77, 75, 11, 75),
        (65, 16, 66, 65, 17, 65),
    ],
}
PAIRS = np.array(list(itertools.combinations(range(7), 2)))
CORNER = 0.2


def true_vine(array, scenario, setting):
    def pair(code, tau, tree):
        if code == "t":
            return jv.StudentT.from_tau(tau, df=3 + tree)
        family = {"N": jv.Gaussian, "F": jv.Frank}.get(code, jv.Gumbel)
        return family.from_tau(tau, rotation=180 if code == "S" else 0)

    order, *trees = ARRAYS[array]
    matrix = np.zeros((7, 7), int)
    matrix[::-1][np.diag_indices(7)] = list(map(int, order))
    for tree, entries in enumerate(trees):
        matrix[tree, : 6 - tree] = list(map(int, entries))
    pairs = [
        [pair(code, tau, tree) for code, tau in zip(codes, taus, strict=False)]
        for tree, (codes, taus) in enumerate(zip(SCENARIOS[scenario], TAUS[setting], strict=True))
    ]
    return jv.VineCopula(jv.VineStructure.from_matrix(matrix), pairs)


def corner_tau(points):
    x, y = points[(points <= CORNER).all(1)].T
    return np.sign((x[:, None] - x) * (y[:, None] - y)).sum() / (len(x) * (len(x) - 1))


def taus(u):
    """Lower exceedance, ordinary and upper exceedance tau of each pair of columns."""
    lower, upper = ([corner_tau(side[:, pair]) for pair in PAIRS] for side in (u, 1 - u))
    return np.array([lower, kendall_tau(u.T, PAIRS), upper])


def repetition(key, truth, size, level):
    """The three differences for the selected vine, then for a second sample of the true one."""

    def draw(vine, index):
        # One shape for both sizes halves the number of programs to compile.
        return np.asarray(vine.sample(jax.random.fold_in(key, index), (max(TABLE_A3),)))[:size]

    u = draw(truth, 0)
    selected = jv.select(
        u, families=["gaussian", "student_t", "gumbel", "frank"], independence_level=level
    )
    observed = taus(u)
    differences = [np.abs(taus(draw(v, 1)) - observed).mean(1) for v in (selected.model, truth)]
    pairs = [pair for tree in selected.model.pairs for pair in tree]
    light_tailed = sum(isinstance(pair, jv.StudentT) and pair.df > 30 for pair in pairs)
    return [*np.concatenate(differences), light_tailed, not selected.converged]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=100)
    parser.add_argument("--sizes", type=int, nargs="+", choices=TABLE_A3, default=list(TABLE_A3))
    parser.add_argument("--printed-array", action="store_true", help="use the paper's array (4)")
    parser.add_argument("--no-test", action="store_true", help="skip the independence test")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    options = parser.parse_args()
    level = None if options.no_test else 0.05
    jax.config.update("jax_enable_x64", True)
    print_header("N", "Taus", "Scenario", "Lower", "General", "Upper")
    errors, counts = [], np.zeros(2, int)
    for size, (column, setting), (row, scenario) in itertools.product(
        options.sizes, enumerate(TAUS), enumerate(SCENARIOS)
    ):
        if scenario not in options.scenarios:
            continue
        truth = true_vine("printed" if options.printed_array else "central", scenario, setting)
        keys = jax.random.split(jax.random.key(size + 10 * column + row), options.repetitions)
        results = np.array([repetition(key, truth, size, level) for key in keys])
        means, paper = results.mean(0), np.array(TABLE_A3[size][row][3 * column :]) / 1000
        cells = [f"{means[k]:.3f} ({paper[k]:.3f}) [{means[3 + k]:.3f}]" for k in range(3)]
        print_row(size, setting, scenario, *cells)
        errors.append(results[:, :3].std(0, ddof=1) / np.sqrt(len(keys)))
        counts += results[:, 6:].sum(0).astype(int)
    fits = len(errors) * options.repetitions
    print("\nStandard errors are at most {:.4f}, {:.4f} and {:.4f}.".format(*np.max(errors, 0)))
    print(f"Of {21 * fits} edges, {counts[0]} are a t with df above 30.")
    print(f"Of {fits} selections, {counts[1]} did not converge.")


if __name__ == "__main__":
    main()
