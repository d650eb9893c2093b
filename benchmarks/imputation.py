"""Filling masked cells of real tables, beside scikit-learn's IterativeImputer.

python -m benchmarks.imputation FOLDER [--seeds N] [--missing M] [--families ...] [--tables ...]

FOLDER holds the CSV files named in `TABLES`. A tenth of the cells is masked at random, and each
method is fitted to the masked table. Errors are those of point predictions: the root mean square
in units of each column's standard deviation, and the share of wrong labels. Intervals run between
the extremes of 19 draws, which enclose one more with probability 90%; ties are broken at random.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import jaxvine as jv
from benchmarks import harness

MASKED, DRAWS = 0.1, 19
TABLES = {
    "airquality": lambda table: table,
    "concrete": lambda table: table,
    "dax_copula_data": lambda table: table,
    "ecb_fx_rates": lambda table: np.log(table.drop(columns="Date")).diff()[1:],
    "loss_alae": lambda table: table[["loss", "alae"]],
    "penguins": lambda table: table,
}


def ours(table, numbers, seed, choices):
    """Point predictions, the time to fit and make them, and a function that draws the numbers."""
    start = time.perf_counter()
    imputer = jv.ml.VineImputer(**choices).set_output(transform="pandas")
    points, model = imputer.fit_transform(table), imputer.model_
    places = [model.names.index(name) for name in numbers]
    seconds = time.perf_counter() - start
    return points, seconds, lambda: model.impute(jax.random.key(seed), table, DRAWS)[..., places]


def peers(table, numbers, seed, _choices):
    """Its defaults, on standardised numbers and an indicator for each label but the first.

    With the first too, the indicators of a gap would only predict one another.
    """
    mean, scale = table[numbers].mean(), table[numbers].std()
    parts = {"": (table[numbers] - mean) / scale} | {
        name: pd.get_dummies(table[name], dtype=float).where(table[name].notna(), axis=0)
        for name in table.columns.drop(numbers)
    }
    coded = pd.concat([x.iloc[:, 1:] if name else x for name, x in parts.items()], axis=1)

    def completed(**options):
        return IterativeImputer(**options).set_output(transform="pandas").fit_transform(coded)

    def draws():
        copies = (
            completed(sample_posterior=True, random_state=DRAWS * seed + k) for k in range(DRAWS)
        )
        return np.array([copy[numbers] * scale + mean for copy in copies])

    start = time.perf_counter()
    found = completed()
    labels = {
        name: found[rest].assign(**{first: 1 - found[rest].sum(axis=1)}).idxmax(axis=1)
        for name, (first, *rest) in parts.items()
        if name
    }
    return (found[numbers] * scale + mean).assign(**labels), time.perf_counter() - start, draws


def scores(method, table, seed, choices):
    generator = np.random.default_rng(seed)
    is_masked = (generator.random(table.shape) < MASKED) & table.notna()
    numbers = list(table.select_dtypes("number"))
    labels, scale = table.columns.drop(numbers), table[numbers].std().to_numpy()
    points, seconds, draw = method(table.mask(is_masked), numbers, seed, choices)
    start = time.perf_counter()
    draws, draw_seconds = draw(), time.perf_counter() - start

    chosen, truth = is_masked[numbers].to_numpy(), table[numbers].to_numpy(float)
    errors = ((points[numbers].to_numpy(float) - truth) / scale)[chosen]
    is_wrong = (points[labels] != table[labels]).to_numpy()[is_masked[labels].to_numpy(bool)]
    rank = (draws < truth).sum(0) + generator.integers((draws == truth).sum(0) + 1)
    return (
        np.sqrt(np.mean(errors**2)),
        is_wrong.mean() if len(labels) else np.nan,
        np.mean((rank[chosen] > 0) & (rank[chosen] < DRAWS)),
        np.mean((np.ptp(draws, axis=0) / scale)[chosen]),
        seconds,
        draw_seconds,
    )


def main(options):
    choices = {"missing": options.missing, "families": options.families}
    header = "RMSE", "wrong labels", "90% coverage", "width", "fit and fill", f"{DRAWS} draws"
    harness.print_header("table", *header, "masks won")
    formats = (
        *["{:.3f}".format, "{:.1%}".format, "{:.1%}".format, "{:.2f}".format],
        *[harness.show] * 2,
    )
    for name in options.tables:
        table = TABLES[name](pd.read_csv(options.folder / f"{name}.csv"))
        found = np.array(
            [
                [scores(method, table, seed, choices) for method in (ours, peers)]
                for seed in range(options.seeds)
            ]
        )
        # The median time is that of a warm call.
        pairs = np.hstack([found[..., :4].mean(0), np.median(found[..., 4:], 0)]).T
        cells = [
            "" if np.isnan(pair).any() else " / ".join(map(show, pair))
            for show, pair in zip(formats, pairs, strict=True)
        ]
        won = np.sum(found[:, 0, 0] < found[:, 1, 0])
        harness.print_row(
            f"{harness.data_name(name)}, {len(table):,} x {table.shape[1]}",
            *cells,
            f"{won} of {options.seeds}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--missing", choices=["drop", "pairwise", "impute"], default="pairwise")
    parser.add_argument("--families", nargs="+", default=["classic"])
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    warnings.simplefilter("ignore", ConvergenceWarning)
    main(parser.parse_args())
