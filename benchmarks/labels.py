"""Mixed tables: synthetic rows beside sequential CART, filled gaps beside scikit-learn, and scale.

python -m benchmarks.labels FOLDER [synthetic] [filling] [scale]
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingClassifier
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import jaxvine as jv
from benchmarks import harness

TABLES = "penguins", "insurance", "diamonds", "nmes", "abalone", "wine"
SPLITS, DRAWS, MASKED = 5, 10_000, 0.2
ONE_VINE = {"structure": "rvine", "families": "classic"}


def read(folder):
    """Each table's title and complete rows, with its text as categories."""
    for name in TABLES:
        table = pd.read_csv(Path(folder, f"{name}.csv")).dropna().reset_index(drop=True)
        title = f"{'NMES' if name == 'nmes' else name.title()}, {len(table):,} x {table.shape[1]}"
        yield title, table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))


def indicators(table):
    return pd.get_dummies(table, dtype=float).to_numpy(float)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def cart(train, generator):
    """Each column in turn comes from a row in the same leaf of a tree on the earlier columns."""
    rows = train.iloc[generator.integers(len(train), size=DRAWS), :1].reset_index(drop=True)
    for name in train.columns[1:]:
        family = (
            DecisionTreeClassifier if train[name].dtype == "category" else DecisionTreeRegressor
        )
        known = indicators(train[rows.columns])
        tree = family(min_samples_leaf=5, random_state=0).fit(known, train[name])
        old, new, donors = tree.apply(known), tree.apply(indicators(rows)), np.empty(DRAWS, int)
        for leaf in np.unique(new):
            donors[new == leaf] = generator.choice(np.flatnonzero(old == leaf), np.sum(new == leaf))
        rows[name] = train[name].iloc[donors].array
    return rows


def telling_apart(rows, test):
    """The area under the ROC curve of boosted trees, over three sets of draws."""
    judge = HistGradientBoostingClassifier(max_iter=60, max_leaf_nodes=15, learning_rate=0.15)
    count, areas = len(test), []
    for k in range(3):
        both = np.vstack([indicators(rows[k * count : (k + 1) * count]), indicators(test)])
        folds, is_real = StratifiedKFold(3, shuffle=True, random_state=k), np.repeat([0, 1], count)
        areas += [*cross_val_score(judge, both, is_real, cv=folds, scoring="roc_auc")]
    return np.mean(areas)


def worst_group(rows, train):
    """The largest error of a mean in a group of 30 rows or more, in standard deviations."""
    errors = [np.nan]
    for label in train.select_dtypes("category"):
        found, real = (own.groupby(label).mean(numeric_only=True) for own in (rows, train))
        large = train.groupby(label).size() >= 30
        errors.append(((found - real) / train.std(numeric_only=True))[large].abs().max(axis=None))
    return max(errors[1:] or errors)


def copies(rows, train):
    return len(rows.merge(train.drop_duplicates())) / len(rows)


def one_split(table, seed):
    shuffled, cut = table.sample(frac=1, random_state=seed), int(0.6 * len(table))
    train, test = (own.reset_index(drop=True) for own in (shuffled[:cut], shuffled[cut:]))
    (own, seconds), (plain, others) = (timed(jv.fit_joint, train, **x) for x in ({}, ONE_VINE))
    drawn = [fit.model.sample_table(jax.random.key(seed), DRAWS) for fit in (own, plain)]
    drawn.append(cart(train, np.random.default_rng(seed)))
    with jax.enable_x64():
        logs = np.array([fit.model.log_prob(test) for fit in (own, plain)])
    gain = np.subtract(*logs[:, np.isfinite(logs).all(0)]).mean()
    figures = [worst_group(x, train) for x in drawn], [telling_apart(x, test) for x in drawn]
    return [
        *figures[0],
        *figures[1],
        gain,
        copies(drawn[0], train),
        copies(test, train),
        seconds,
        others,
    ]


def listed(values, show="{:.2f}".format):
    return "" if np.isnan(values).any() else " / ".join(map(show, values))


def synthetic(folder):
    header = "worst group's mean", "classifier's AUC", "gain on one vine", "copies", "warm fit"
    harness.print_header("table", *header)
    for title, table in read(folder):
        found = np.array([one_split(table, seed) for seed in range(SPLITS)])
        means, times = found.mean(0), np.median(found[:, 9:], 0)
        shares, seconds = listed(means[7:9], "{:.1%}".format), listed(times, harness.show)
        harness.print_row(
            title, listed(means[:3]), listed(means[3:6]), f"{means[6]:+z.2f}", shares, seconds
        )


def coded(gappy):
    """The numbers and the indicators of a table with gaps, and the column behind each."""
    parts = {
        name: pd.get_dummies(own, dtype=float).where(own.notna(), axis=0)
        if own.dtype == "category"
        else own.to_frame()
        for name, own in gappy.items()
    }
    both = pd.concat(parts, axis=1)
    return both.to_numpy(float), both.columns.get_level_values(0).to_numpy()


def decoded(x, owners, like):
    return pd.DataFrame(
        {
            name: own.cat.categories[x[:, owners == name].argmax(1)]
            if own.dtype == "category"
            else x[:, owners == name][:, 0]
            for name, own in like.items()
        }
    )


def iterative(gappy):
    x, owners = coded(gappy)
    return decoded(IterativeImputer().fit_transform(x), owners, gappy)


def forest(gappy):
    """Four rounds of extremely randomised trees, column by column, as in missForest."""
    x, owners = coded(gappy)
    x = np.where(np.isnan(x), np.nanmean(x, 0), x)
    trees = ExtraTreesRegressor(20, min_samples_leaf=3, max_features=0.6, random_state=0)
    for name in [*gappy] * 4:
        own, is_gap = owners == name, gappy[name].isna().to_numpy()
        trees.fit(x[~is_gap][:, ~own], x[~is_gap][:, own].squeeze())
        x[np.ix_(is_gap, own)] = trees.predict(x[is_gap][:, ~own]).reshape(is_gap.sum(), -1)
    return decoded(x, owners, gappy)


def errors_of(filled, table, is_gap):
    """The columns' mean RMSE in standard deviations, and the share of wrong labels."""
    numbers, labels = table.select_dtypes("number"), table.select_dtypes("category").columns
    squares = ((filled[numbers.columns] - numbers) / numbers.std()).where(is_gap) ** 2
    is_wrong = filled[labels].to_numpy(str) != table[labels].to_numpy(str)
    wrong = is_wrong[is_gap[labels].to_numpy(bool)].mean() if len(labels) else np.nan
    return np.sqrt(squares.mean()).mean(), wrong


def filling(folder):
    harness.print_header("table", "RMSE", "wrong labels", "fit", "`impute`", "ratio")
    for title, table in read(folder):
        gappy = table.mask(np.random.default_rng(0).random(table.shape) < MASKED)
        imputer, fitting = timed(jv.ml.VineImputer().set_output(transform="pandas").fit, gappy)
        fills = imputer.transform(gappy), iterative(gappy), forest(gappy)
        squares, wrong = np.transpose([errors_of(own, table, gappy.isna()) for own in fills])
        own = partial(imputer.model_.impute, jax.random.key(0), gappy)
        times = harness.warm_seconds(own, partial(iterative, gappy), 3)
        errors = listed(squares, "{:.3f}".format), listed(wrong, "{:.1%}".format)
        cells = harness.show(fitting), listed(times, harness.show), f"{times[0] / times[1]:.1f}"
        harness.print_row(title, *errors, *cells)


def wide_table(rows, columns):
    """A fifth of the columns are labels, and all depend on three factors."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, 3)) @ generator.normal(size=(3, columns))
    table = pd.DataFrame(x + generator.normal(size=x.shape)).add_prefix("x")
    return table.assign(
        **{k: pd.qcut(table[k], 4, [*"bdac"]).astype(str) for k in table.columns[::5]}
    )


def scale(_folder):
    harness.print_header("rows x columns", "warm fit", "memory", "both for each row and edge")
    for rows, columns in (2000, 10), (20_000, 10), (2000, 100):
        fit = partial(jv.fit_joint, wide_table(rows, columns), truncation=3)
        tracemalloc.start()
        fit()
        tracemalloc.reset_peak()
        held, _ = tracemalloc.get_traced_memory()
        fit()
        peak, size = tracemalloc.get_traced_memory()[1] - held, rows * (3 * columns - 6)
        tracemalloc.stop()
        seconds = timed(fit)[1]
        each = f"{1e6 * seconds / size:.0f} µs, {peak / size:.0f} bytes"
        harness.print_row(
            f"{rows:,} x {columns}", harness.show(seconds), f"{peak / 1e6:.0f} MB", each
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    for part in (synthetic, filling, scale):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(sys.argv[1])
