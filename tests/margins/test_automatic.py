"""The margin that is chosen for each kind of column: right quantiles, and no impossible rows."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxvine as jv
from jaxvine import margins
from jaxvine.data.grids import Grid, grid_of

COLUMNS = {
    "rare events": lambda r, n: r.poisson(0.5, n),
    "large counts": lambda r, n: r.negative_binomial(2, 0.01, n),
    "excess zeros": lambda r, n: r.poisson(6, n) * (r.random(n) < 0.6),
    "counts with holes": lambda r, n: np.floor(3 * r.pareto(1.3, n)),
    "two kinds of count": lambda r, n: r.poisson(np.where(r.random(n) < 0.5, 3, 25)),
    "marks": lambda r, n: r.choice([1, 2, 3, 4, 5], n, p=[0.01, 0.1, 0.2, 0.4, 0.29]),
    "goal difference": lambda r, n: np.round(r.normal(0, 3, n)),
    "one decimal": lambda r, n: np.round(1.2 + r.lognormal(0, 0.6, n), 1),
    "dry days": lambda r, n: np.round(r.gamma(0.7, 8, n) * (r.random(n) < 0.4), 1),
    "cap": lambda r, n: np.minimum(r.lognormal(8, 1, n), 1e4),
    "spike": lambda r, n: np.where(r.random(n) < 0.3, 40, r.normal(38, 8, n)),
    "shares": lambda r, n: r.normal(0.5, 0.35, n).clip(0, 1),
    "one refund": lambda r, n: np.r_[-50, r.lognormal(8, 2, n - 1)],
    "refunds": lambda r, n: r.lognormal(8, 2, n) * np.where(r.random(n) < 0.02, -1, 1),
    "shifted": lambda r, n: r.lognormal(0, 1.5, n) - 7,
}


def chosen(x, **options):
    return jv.fit_joint(np.reshape(x, (-1, 1)), **options).model.margins[0]


@pytest.mark.parametrize("name", COLUMNS)
def test_new_rows_are_possible_and_draws_resemble_them(name):
    generator = np.random.default_rng(0)
    x, new = (COLUMNS[name](generator, size) for size in (1000, 5000))
    margin = chosen(x)
    draws = np.asarray(margin.sample(jax.random.key(0), 5000))
    assert np.isfinite(margin.log_prob(new)).all()
    assert stats.ks_2samp(draws, new).statistic < 0.06
    level = float(margin.quantile(0.95))
    assert np.mean(new > level) < 0.07 and np.mean(new >= level) > 0.03
    assert (draws % 1 == 0).all() == (x % 1 == 0).all() and (draws.min() >= 0 or x.min() < 0)


def test_a_scale_whose_ends_are_frequent_gets_no_other_values():
    x = np.random.default_rng(0).choice([1, 2, 3, 4, 5], 500, p=[0.1, 0.2, 0.4, 0.2, 0.1])
    assert chosen(x).levels.tolist() == [1, 2, 3, 4, 5]


def test_a_declared_measurement_has_no_holes():
    generator = np.random.default_rng(0)
    x, new = (COLUMNS["one decimal"](generator, size) for size in (1000, 5000))
    assert np.isfinite(chosen(x, discrete=[0]).log_prob(new)).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_bound_needs_evidence(seed):
    generator = np.random.default_rng(seed)
    weights = generator.weibull(1.8, 1500)
    assert np.isfinite(margins.select(0.9 * weights / weights.max()).model.log_prob(1.005))
    warmth = generator.normal(size=300)
    assert np.isfinite(margins.select(warmth - warmth.min() + 0.1).model.log_prob(-0.1))
    assert margins.select(generator.lognormal(size=300)).model.quantile(0.0) == 0
    assert margins.select(generator.beta(3, 1.2, 300)).model.quantile(1.0) == 1


def test_narrow_clusters_far_apart_are_followed():
    generator = np.random.default_rng(0)
    x = generator.normal(size=1000) + 1e4 * (np.arange(1000) % 2)
    margin, levels = margins.select(x).model, np.array([0.05, 0.25, 0.75, 0.95])
    assert np.abs(margin.quantile(levels) - np.quantile(x, levels)).max() < 0.1


def test_a_margin_that_misses_the_data_is_reported():
    generator = np.random.default_rng(0)
    x = generator.normal(size=1000) + 8 * (generator.random(1000) < 0.5)
    with pytest.warns(jv.FitWarning, match="margin of column 0, .* misses the data"):
        chosen(x, margins="parametric")
    assert "misses the data" in jv.fit_joint(x[:, None], margins="normal").notes[0]
    assert len(jv.fit_joint(x[:, None]).notes) == 1


@pytest.mark.parametrize("unit", [1e-290, 1e200])
@pytest.mark.parametrize("name", ["normal", "skewed_t", "gamma", "log_normal", "kernel"])
def test_fits_do_not_depend_on_extreme_units(name, unit):
    x = np.random.default_rng(0).gamma(3, size=300)
    plain, scaled = margins.fit(name, x), margins.fit(name, x * unit)
    assert scaled.loglik + 300 * np.log(unit) == pytest.approx(plain.loglik, abs=1e-6)
    assert float(scaled.model.quantile(0.9) / plain.model.quantile(0.9)) / unit == pytest.approx(1)
    if name == "normal":
        with pytest.warns(jv.FitWarning, match="No float can hold the variances of loc, scale"):
            assert np.isnan(scaled.std_errors()).all()


def test_a_gamma_fits_values_down_to_the_smallest_floats():
    x = np.exp(-np.exp(2 + 1.2 * np.random.default_rng(1).normal(size=1000)))
    shape, _, scale = stats.gamma.fit(x, floc=0)
    found = margins.fit("gamma", x).model
    assert x.min() < 1e-280 and found.parameters == pytest.approx([shape, 1 / scale], rel=1e-6)


@given(
    st.sampled_from([1.0, 25.0, 0.5, 0.1, 0.05, 0.001]),
    st.integers(-5000, 5000),
    st.sampled_from([np.float64, np.float32]),
)
def test_a_grid_is_found_in_either_precision(step, first, dtype):
    values = ((first + np.arange(12)) * step).astype(dtype).astype(float)
    assert grid_of(values) == Grid(step) and grid_of(values + np.pi) is None


def drawn(x, rows=40_000):
    model = jv.fit_joint({"x": x, "noise": np.sin(np.arange(len(x)))}, truncation=0).model
    return model.margins[0], np.asarray(model.sample_table(jax.random.key(0), rows)["x"])


@pytest.mark.parametrize("kind", ["weeks", "uniform", "truncated"])
def test_sharp_ends_stay_sharp(kind):
    random = np.random.default_rng(1)
    x = {
        "weeks": random.integers(1, 53, 300),
        "uniform": random.uniform(20, 30, 300),
        "truncated": stats.truncnorm(-3, 0.3, 50, 10).rvs(300, random),
    }[kind]
    # A new row lies beyond 300 others with a chance of 1 / 301.
    assert np.mean(drawn(x)[1] > x.max()) < 0.01


def test_heaps_stay_heaps():
    x = np.random.default_rng(0).normal(700, 100, 3000).round()
    x[::2] = 50 * (x[::2] / 50).round()
    margin, draws = drawn(x / 10)
    assert np.mean(draws.round(1) % 5 == 0) == pytest.approx(np.mean(x % 50 == 0), abs=0.03)
    assert np.isfinite(margin.log_prob(np.arange(300, 1100) / 10)).all()


def test_a_heaped_density_integrates_to_its_cdf():
    x = np.random.default_rng(0).normal(70, 10, 2000).round()
    x[::2] = 5 * (x[::2] / 5).round()
    margin, points = margins.fit("heaped", x).model, np.arange(40.5005, 90.5, 0.001)
    mass = np.exp(np.asarray(margin.log_prob(points))).sum() * 0.001
    assert mass == pytest.approx(float(margin.cdf(90.5) - margin.cdf(40.5)), abs=1e-4)
    assert mass == pytest.approx(np.mean((x > 40.5) & (x < 90.5)), abs=0.005)


@pytest.mark.parametrize("count", [3, 40])
def test_a_value_inside_the_range_is_possible(count):
    x = np.repeat(
        [0, 2, 3, 4, 5, 6, 7, 8, 10, 12], count * np.array([1, 1, 2, 3, 2, 4, 9, 5, 3, 8])
    )
    assert np.isfinite(drawn(x, 1)[0].log_prob(np.arange(13.0))).all()


def test_a_whole_level_is_found_despite_the_rounding_of_a_product():
    x = np.repeat([0.07, 0.14, 0.29, 0.58], 50) * 100  # of which none is quite whole
    assert np.exp(chosen(x).log_prob(x)).min() > 0.24
