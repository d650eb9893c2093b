"""With straight links, normal margins and Gaussian vines, a grouped vine is a mixture of normals.

So all that it computes has a closed form. The columns are x, kind, y, site and z.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvine as jv
from jaxvine.models.grouped.effects import Effects
from jaxvine.models.grouped.labels import Label
from jaxvine.models.grouped.model import GroupedVine
from jaxvine.models.grouped.shifts import Shifts

KEY, NUMBERS = jax.random.key(0), [0, 2, 4]
JOINT = np.array([[0.3, 0.1], [0.05, 0.25], [0.1, 0.2]])  # of kind and site
LOC = np.array([[-0.8, 0.5, 0.0], [0.9, 0.2, -0.4], [0.1, -0.9, 0.5]])
BY_SITE = np.array([[0.2, 0.0, -0.3], [-0.2, 0.1, 0.3]])
SCALE = np.array([[0.6, 0.8, 1.0], [0.5, 0.9, 0.7], [0.9, 0.6, 0.8]])
RHO = [(0.7, -0.4, 0.2), (-0.5, 0.3, 0.0)]
GROUPS = list(itertools.product(range(3), range(2)))
STRUCTURE = jv.VineStructure.dvine([1, 3, 0, 2, 4], truncation=2)


def widened(table):
    whole = np.zeros((len(table), 5))
    whole[:, NUMBERS] = table
    return whole


def vine(a, b, c):
    none = [jv.Independence()] * 2
    pairs = [[*none, jv.Gaussian(a), jv.Gaussian(b)], [*none, jv.Gaussian(c)]]
    return jv.VineCopula(STRUCTURE, pairs)


def build(last=None):
    kinds, sites = JOINT.sum(1), JOINT.sum(0)
    labels = (
        Label(1, kinds, Effects(np.log(kinds))),
        Label(3, sites, Effects(np.zeros(2), ((1,),), (np.log(JOINT),))),
    )
    loc = Effects(np.zeros(5), ((1,), (3,)), (widened(LOC), widened(BY_SITE)))
    log_scale = Effects(np.zeros(5), ((1,),), (widened(np.log(SCALE)),))
    shifts = Shifts(tuple(NUMBERS), Shifts.none(5).links, loc, log_scale)
    copula = GroupedVine(tuple(vine(*own) for own in RHO), labels, shifts, 3, (0, 1))
    normal, ordinal = jv.margins.Normal(0.0, 1.0), jv.margins.Ordinal
    margins = [normal, ordinal([0, 1, 2], kinds), normal, ordinal([0, 1], sites), last or normal]
    return jv.JointDistribution(copula, margins)


MODEL = build()
ROUNDED = build(jv.margins.Rounded(jv.margins.Normal(0.0, 1.0), 1.0))


def moments(kind, site):
    correlation = jv.VineStructure.dvine(range(3)).correlation_matrix(np.array(RHO[site]))
    return LOC[kind] + BY_SITE[site], np.outer(SCALE[kind], SCALE[kind]) * correlation


def given(row):
    """Each group's joint density with a row that has gaps, and its moments given that."""
    x = np.array(row, float)[NUMBERS]
    seen = ~np.isnan(x)
    for kind, site in GROUPS:
        mean, covariance = moments(kind, site)
        inner = covariance[np.ix_(seen, seen)]
        weight = JOINT[kind, site] * all(
            np.isnan(row[j]) or row[j] == k for j, k in ((1, kind), (3, site))
        )
        weight *= stats.multivariate_normal(mean[seen], inner).pdf(x[seen]) if seen.any() else 1
        slopes = covariance[:, seen] @ np.linalg.inv(inner)
        centre = mean + slopes @ (x - mean)[seen]
        yield (
            weight,
            np.insert(centre, [1, 2], [kind, site]),
            covariance - slopes @ covariance[seen],
        )


def mean_given(row):
    weights, means, _ = zip(*given(row), strict=True)
    return np.average(means, 0, weights)


def cdf_given(row, k, value):
    weights, means, covariances = map(np.array, zip(*given(row), strict=True))
    own = stats.norm.cdf(value, means[:, NUMBERS[k]], covariances[:, k, k] ** 0.5)
    return np.average(own, weights=weights)


def box(low, high, groups=GROUPS):
    return sum(
        JOINT[own]
        * stats.multivariate_normal.cdf(high, *moments(*own), lower_limit=low, abseps=1e-7)
        for own in groups
    )


nan, inf = np.nan, np.inf
ROWS = np.array([[0.3, 0, -1.0, 1, 0.5], [-1.2, 2, 0.4, 0, 2.0], [2.5, 1, -2.0, 0, -1.0]])
GAPS = np.array(
    [
        [0.3, nan, -1.0, 1, 0.5],
        [0.3, nan, -1.0, nan, 0.5],
        [nan, 1, 0.4, 0, nan],
        [-1.0, nan, nan, nan, 1.0],
        [nan, nan, nan, 1, nan],
        [nan, nan, 1.5, nan, nan],
    ]
)


def test_density():
    expected = [np.log(sum(own[0] for own in given(row))) for row in ROWS]
    for evaluate in MODEL.log_prob, jax.jit(MODEL.log_prob), jax.vmap(MODEL.log_prob):
        np.testing.assert_allclose(evaluate(jnp.asarray(ROWS)), expected, rtol=1e-10)
    with jax.enable_x64(False):
        np.testing.assert_allclose(MODEL.log_prob(jnp.asarray(ROWS)), expected, rtol=1e-4)


def test_density_with_a_discrete_column():
    rows = np.column_stack([ROWS[:, :4], [0, 2, -1]])
    for row, found in zip(rows, ROUNDED.log_prob(rows), strict=True):
        rest = [*row[:4], nan]
        mass = cdf_given(rest, 2, row[4] + 0.5) - cdf_given(rest, 2, row[4] - 0.5)
        assert found == pytest.approx(np.log(mass * sum(own[0] for own in given(rest))), rel=1e-9)


def test_gradient():
    flat = np.asarray(MODEL.parameters)

    def total(parameters):
        return MODEL.with_parameters(parameters).log_prob(ROWS).sum()

    expected = [
        (total(flat + step) - total(flat - step)) / 2e-6 for step in 1e-6 * np.eye(len(flat))
    ]
    np.testing.assert_allclose(jax.grad(total)(flat), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("is_traced", [False, True])
def test_draws(is_traced):
    draw = jax.jit(MODEL.sample, static_argnums=1) if is_traced else MODEL.sample
    x = np.asarray(draw(KEY, 100_000))
    for kind, site in GROUPS:
        own, (mean, covariance) = x[(x[:, 1] == kind) & (x[:, 3] == site)], moments(kind, site)
        assert len(own) / len(x) == pytest.approx(JOINT[kind, site], abs=0.006)
        np.testing.assert_allclose(own[:, NUMBERS].mean(0), mean, atol=0.05)
        np.testing.assert_allclose(np.cov(own[:, NUMBERS].T), covariance, atol=0.06)


@pytest.mark.parametrize("model", [MODEL, ROUNDED], ids=["continuous", "rounded"])
def test_rosenblatt_transform(model):
    x = model.sample(KEY, 5000)
    u = np.asarray(model.rosenblatt(x, key=jax.random.key(1)))
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 0.001
    assert np.abs(np.corrcoef(u.T) - np.eye(5)).max() < 0.05
    np.testing.assert_allclose(model.inverse_rosenblatt(u), x, atol=1e-8)


def test_transform_of_the_copula():
    u = np.random.default_rng(0).random((50, 5))
    np.testing.assert_allclose(MODEL.copula.rosenblatt(MODEL.copula.inverse_rosenblatt(u)), u, 1e-7)


def test_density_of_incomplete_rows():
    expected = [np.log(sum(own[0] for own in given(row))) for row in GAPS]
    found = MODEL.log_prob(GAPS, missing="marginalize")
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-9)  # sums over the labels
    np.testing.assert_allclose(found, expected, atol=0.03)  # three standard errors


def test_imputation():
    expected = list(map(mean_given, GAPS))
    np.testing.assert_allclose(MODEL.impute(KEY, GAPS, 4000).mean(0), expected, atol=0.06)
    once = MODEL.impute(KEY, np.tile(GAPS, (4000, 1))).reshape(4000, *GAPS.shape)
    np.testing.assert_allclose(once.mean(0), expected, atol=0.06)


def test_single_draws_given_a_cell_are_right_despite_their_guide():
    row, z = [nan, nan, nan, 0, 1.0], np.linspace(0.5, 1.5, 41)
    weights = [sum(own[0] for own in given([*row[:4], point])) for point in z]
    expected = np.average([mean_given([*row[:4], point]) for point in z], 0, weights)
    found = ROUNDED.impute(KEY, np.tile(row, (6000, 1))).mean(0)
    np.testing.assert_allclose(found[:4], expected[:4], atol=0.04)


@pytest.mark.parametrize("row", GAPS)
def test_conditional_draws(row):
    known = {j: value for j, value in enumerate(row) if not np.isnan(value)}
    x = np.asarray(MODEL.sample_conditional(KEY, known, 6000))
    np.testing.assert_allclose(x.mean(0), mean_given(row), atol=0.06)


@pytest.mark.parametrize("row", GAPS[[2, 3, 5]])
def test_conditional_draws_under_jit(row):
    places = np.flatnonzero(~np.isnan(row)).tolist()
    draw = jax.jit(lambda x: MODEL.sample_conditional(KEY, {j: x[j] for j in places}, 4000))
    np.testing.assert_allclose(draw(row).mean(0), mean_given(row), atol=0.1)


def test_draws_within_ranges():
    x = np.asarray(MODEL.sample(KEY, 400_000))
    for within in {0: (0.5, None)}, {0: (0.5, None), 4: (-1, 0), 1: (1, 2)}:
        keep = np.all(
            [
                (x[:, j] >= a) & (x[:, j] <= (inf if b is None else b))
                for j, (a, b) in within.items()
            ],
            0,
        )
        found = MODEL.sample_conditional(KEY, {}, 6000, within=within)
        np.testing.assert_allclose(found.mean(0), x[keep].mean(0), atol=0.05)


@pytest.mark.parametrize(
    ("row", "k", "tolerance"),
    [
        ([0.3, 1, -1.0, 0, nan], 2, 1e-9),
        ([0.3, nan, -1.0, nan, nan], 2, 1e-4),
        ([nan, 2, nan, nan, nan], 0, 1e-4),
        ([0.3, nan, nan, 0, nan], 2, 0.015),
    ],
)
def test_conditional_cdf_and_quantile(row, k, tolerance):
    known = {j: value for j, value in enumerate(row) if not np.isnan(value)}
    values = np.array([-0.7, 0.2, 1.1])
    found = MODEL.conditional_cdf(NUMBERS[k], values, known)
    np.testing.assert_allclose(found, [cdf_given(row, k, x) for x in values], atol=tolerance)
    quantiles = MODEL.conditional_quantile(NUMBERS[k], np.array([0.1, 0.6]), known)
    np.testing.assert_allclose(
        [cdf_given(row, k, x) for x in quantiles], [0.1, 0.6], atol=tolerance
    )


def test_probabilities_of_a_label():
    weights = np.reshape([own[0] for own in given(GAPS[1])], (3, 2)).sum(1)
    known, expected = {0: 0.3, 2: -1.0, 4: 0.5}, weights.cumsum() / weights.sum()
    np.testing.assert_allclose(MODEL.conditional_cdf(1, np.arange(3), known), expected, 1e-8)
    assert MODEL.conditional_quantile(1, expected - 1e-4, known).tolist() == [0, 1, 2]


def test_probabilities_of_boxes():
    found = MODEL.probability({0: -0.5, 1: 0}, {2: 0.3, 4: 1.0})
    expected = box([-0.5, -inf, -inf], [inf, 0.3, 1.0], GROUPS[2:])
    assert found == pytest.approx(expected, rel=0.005)
    assert MODEL.cdf(ROWS[0]) == pytest.approx(box([-inf] * 3, ROWS[0, NUMBERS], GROUPS[:2]), 0.005)
    assert MODEL.probability(upper={1: 1, 3: 0}) == pytest.approx(0.35)
    traced = jax.jit(lambda x: MODEL.probability({0: x, 1: 0}, {2: 0.3, 4: 1.0}))
    assert traced(-0.5) == pytest.approx(expected, rel=0.005)


def test_censored_values():
    for j, k in (0, 0), (2, 1):  # the vines are conditional on the second
        rest = np.where(np.arange(5) == j, nan, ROWS[0])
        expected = (1 - cdf_given(rest, k, ROWS[0, j])) * sum(own[0] for own in given(rest))
        found = MODEL.log_prob(ROWS[:1], censored={j: [1]})
        assert found[0] == pytest.approx(np.log(expected), abs=0.005)


def test_batches_of_parameters():
    flat = np.asarray(MODEL.parameters) * np.array([[1.0], [0.9], [0.8]])
    expected = [MODEL.with_parameters(own).log_prob(x) for own, x in zip(flat, ROWS, strict=True)]
    np.testing.assert_allclose(MODEL.with_parameters(flat).log_prob(ROWS), expected, rtol=1e-10)
    assert MODEL.with_parameters(flat).sample(KEY, 2).shape == (2, 3, 5)


def test_file(tmp_path):
    jv.save(MODEL, path := tmp_path / "model.json")
    np.testing.assert_array_equal(jv.load(path).log_prob(ROWS), MODEL.log_prob(ROWS))
    path.write_text(path.read_text().replace('"split": 3', '"split": 1'))
    with pytest.raises(ValueError, match="vine_of must give each level"):
        jv.load(path)


def test_other_shares_of_a_label_are_refused():
    margins = [*MODEL.margins[:3], jv.margins.Ordinal([0, 1], [0.9, 0.1]), MODEL.margins[4]]
    with pytest.raises(ValueError, match="needs the shares of the levels"):
        jv.JointDistribution(MODEL.copula, margins)
