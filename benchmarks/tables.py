"""Real tables and discrete data, beside pyvinecopulib.

python -m benchmarks.tables [quality] [selection] [first] [FILE.csv ...]

`quality` uses the penguins and the complete rows of any CSV files.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxvine as jv
from benchmarks import harness
from jaxvine.data.grids import grid_of

FOLDS = 5
DISCRETE = {
    "counts": lambda u: stats.poisson.ppf(u, 4),
    "large counts": lambda u: stats.nbinom.ppf(u, 3, 0.01),
    "ordinal": lambda u: np.floor(5 * u),
    "binary": lambda u: 1.0 * (u > 0.6),
    "zero-inflated": lambda u: stats.gamma.ppf(np.maximum(u - 0.6, 0) / 0.4, 0.7),
}


def peer_controls():
    import pyvinecopulib as pv

    families = [getattr(pv.BicopFamily, name) for name in harness.CLASSIC]
    options = {"selection_criterion": "aic", "num_threads": harness.THREADS}
    return pv.FitControlsVinecop(family_set=families, **options)


def as_numbers(table, like):
    """Text becomes codes in the order of the alphabet."""
    text = like.select_dtypes(exclude="number")
    codes = {k: pd.Categorical(table[k], sorted(set(like[k]))).codes for k in text}
    return table.assign(**codes).to_numpy(float)


def ours(train, test, steps, table, seed):
    """The log probability of each held-out row as it was recorded, and as many draws."""
    model = jv.fit_joint(train).model
    cells = model.to_copula(test)
    is_density = cells.upper == cells.lower if any(model.discrete) else np.ones(test.shape, bool)
    log_prob = model.log_prob(test) + np.asarray(is_density) @ np.log(steps)
    return np.asarray(log_prob), as_numbers(
        model.sample_table(jax.random.key(seed), len(test)), table
    )


def peers(train, test, steps, table, seed):
    """The peer is told which columns are discrete or zero-inflated, and which are not negative."""
    import pyvinecopulib as pv

    whole, x, new = (as_numbers(part, table) for part in (table, train, test))
    is_count = (whole % 1 == 0).all(0) & (np.ptp(whole, axis=0) < 1000)
    has_zeros = ((whole == 0).mean(0) > 0.05) & ~is_count
    types = np.select([is_count, has_zeros], ["d", "zi"], "c").tolist()
    supports = [(0.0, None) if low >= 0 else None for low in whole.min(0)]
    model = pv.Vinedist.from_data(x, peer_controls(), var_types=types, supports=supports)
    is_density = ~is_count & ~(has_zeros & (new == 0))
    with np.errstate(divide="ignore"):
        log_prob = model.logpdf(new) + is_density @ np.log(steps)
    return log_prob, np.round(model.sample(len(test), seeds=[1 + seed]) / steps) * steps


def telling_apart(data, draws):
    """The cross-validated area under the ROC curve of boosted trees; 0.5 is a perfect model."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import StratifiedKFold, cross_val_score

    x, y = np.vstack([data, draws]), np.repeat([0, 1], len(data))
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    return cross_val_score(
        HistGradientBoostingClassifier(), x, y, cv=folds, scoring="roc_auc"
    ).mean()


def quality(paths):
    """Five-fold cross-validation with each library's own margins and the classic families."""
    tables = {"penguins": jv.datasets.penguins().to_pandas()}
    tables |= {Path(path).stem: pd.read_csv(path).dropna() for path in paths}
    header = "held-out log-likelihood a row", "impossible rows", "classifier's AUC", "time a fold"
    harness.print_header("table", *header)
    for name, table in tables.items():
        numbers = as_numbers(table, table)
        grids = [grid_of(np.unique(column)) for column in numbers.T]
        steps = np.array([grid.step if grid else 1e-6 for grid in grids])
        fold, found = np.random.default_rng(0).permutation(len(table)) % FOLDS, []
        for method in ours, peers:
            parts, times = [], []
            for k in range(FOLDS):
                start = time.perf_counter()
                parts.append(method(table[fold != k], table[fold == k], steps, table, k))
                times.append(time.perf_counter() - start)
            log_prob, draws = map(np.concatenate, zip(*parts, strict=True))
            found.append((log_prob, telling_apart(numbers, draws), np.median(times)))
        logs, areas, times = zip(*found, strict=True)
        # A density that the peer has clipped at its floor counts as none.
        possible = np.array(logs) > -500
        both = possible.all(0)
        harness.print_row(
            f"{harness.data_name(name)}, {len(table):,} x {table.shape[1]}",
            " / ".join(f"{log[both].mean():.2f}" for log in logs),
            " / ".join(map(str, (~possible).sum(1))),
            " / ".join(f"{area:.2f}" for area in areas),
            " / ".join(map(harness.show, times)),
        )


def selection(_paths):
    """Warm selection among the classic families, on 1,500 rows of four discrete columns."""
    import pyvinecopulib as pv

    z = np.random.default_rng(0).multivariate_normal(np.zeros(4), 0.5 + 0.5 * np.eye(4), 1500)
    harness.print_header("columns", "jaxvine", "peer", "ratio", "AIC less the peer's")
    for name, margin in DISCRETE.items():
        cells = jv.pseudo_observations(margin(stats.norm.cdf(z)), discrete=range(4))
        u = np.asfortranarray(np.hstack([cells.upper, cells.lower]))

        def peer(u=u):
            return pv.Vinecop.from_data(u, controls=peer_controls(), var_types=["d"] * 4)

        own, theirs = harness.warm_seconds(lambda cells=cells: jv.select(cells).loglik, peer, 3)
        gap = jv.select(cells).aic - peer().aic(u)
        times = map(harness.show, (own, theirs))
        harness.print_row(name, *times, f"{theirs / own:.1f}x", f"{gap:z.1f}")


def first(_paths):
    """Whole processes, taking turns: from an empty cache, and again with the cache filled."""
    penguins = "import jaxvine as jv; print(jv.fit_joint(jv.datasets.penguins()).summary())"
    programs = [["-c", penguins], [str(harness.ROOT / "examples" / "quickstart.py")]]
    times = np.zeros((3, 2, 2))
    for round_, program in np.ndindex(3, 2):
        with tempfile.TemporaryDirectory() as cache:
            for run in range(2):
                arguments = "timed", json.dumps(programs[program])
                times[round_, run, program] = harness.in_fresh_process(
                    "benchmarks.tables", *arguments, cache=cache
                )
    harness.print_header("cache", "penguins with summary", "quickstart", "ratio")
    for label, (own, other) in zip(("empty", "filled"), np.median(times, 0), strict=True):
        harness.print_row(label, harness.show(own), harness.show(other), f"{own / other:.1f}")


def timed(arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *json.loads(arguments)], stdout=subprocess.DEVNULL, check=True)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    if sys.argv[1:2] == ["timed"]:
        timed(sys.argv[2])
        sys.exit()
    jax.config.update("jax_enable_x64", True)
    files = [word for word in sys.argv[1:] if word.endswith(".csv")]
    for part in (quality, selection, first):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1 + len(files):
            part(files)
