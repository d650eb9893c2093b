"""Whatever carries labels is matched by them, and a seed is not taken for a key."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv

KEY = jax.random.key(0)
X = np.random.default_rng(0).multivariate_normal(
    np.zeros(3), [[1, 0.7, 0.1], [0.7, 1, 0.4], [0.1, 0.4, 1]], 200
) * [1, 10, 100]
OPTIONS = {"margins": "normal", "families": ["gaussian"]}


@pytest.mark.parametrize("labels", [["a", "b", "c"], [0, 1, 2], [2, 0, 1], [5, 7, 9]], ids=str)
def test_rows_and_columns_in_any_order(labels):
    frame = pd.DataFrame(X, columns=labels)
    model = jv.fit_joint(frame, **OPTIONS).model
    u, expected = jv.pseudo_observations(frame), model.log_prob(X)
    for order in labels[::-1], sorted(labels):
        assert_allclose(model.log_prob(frame[order]), expected)
        assert_allclose(model.log_prob(frame.iloc[4][order]), expected[4])
        assert_allclose(model.log_prob({k: frame[k] for k in order}), expected)
        assert_allclose(model.copula.log_prob(u.iloc[4][order]), model.copula.log_prob(u)[4])
        assert_allclose(model.copula.hessian(u[order]), model.copula.hessian(u))
        assert_allclose(jv.fit(model.copula, u[order]).loglik, jv.fit(model.copula, u).loglik)
        assert_allclose(
            jv.fit(model, frame[order]).model.parameters[:6], model.parameters[:6], 1e-5
        )
    assert list(model.sample_table(KEY, 2)) == labels
    given = frame[labels[:0:-1]]
    assert_allclose(model.sample_conditional(KEY, given)[:, 1:], X[:, 1:])
    assert_allclose(model.sample_conditional(KEY, given.iloc[0])[1:], X[0, 1:])


def test_series_are_aligned():
    frame = pd.DataFrame(X, columns=list("abc"), index=[f"r{k}" for k in range(200)])
    weights, u = pd.Series(np.arange(1.0, 201), frame.index), jv.pseudo_observations(frame)
    for call in (
        lambda w: jv.fit_joint(frame, weights=w, **OPTIONS).model.parameters,
        lambda w: jv.select(u, weights=w, families="gaussian").loglik,
        lambda w: jv.margins.fit("normal", frame.a, weights=w).loglik,
        lambda w: jv.measures.kendall_tau(frame, weights=w).values,
    ):
        assert_allclose(call(weights[::-1]), call(weights.to_numpy()))
    model = jv.fit_joint(frame, **OPTIONS).model
    assert model.with_parameters(pd.Series(model.parameters, model.parameter_names)[::-1]) == model
    drawn = model.sample_conditional(KEY, {"a": frame.a, "b": frame.b[::-1]})
    assert_allclose(drawn[:, :2], X[:, :2])
    vines = (jv.VineCopula.from_correlation(c) for c in (frame.corr(), frame.corr()[::-1]))
    assert next(vines) == next(vines)
    held = pd.Series([0.5, 0.3, 0.2])
    risks = (jv.risk.value_at_risk(X, portfolio=p).value for p in (held, held[::-1]))
    assert_allclose(*risks)


def test_labels_that_match_in_part_are_never_read_by_position():
    model = jv.fit_joint(pd.DataFrame(X, columns=list("abc")), **OPTIONS).model
    numbered = jv.fit_joint(pd.DataFrame(X, columns=[1, 2, 3]), **OPTIONS).model
    for call in (
        lambda: model.log_prob(pd.Series(X[0], ["b", "a", "z"])),
        lambda: numbered.log_prob(pd.DataFrame(X)),
        lambda: model.with_parameters(pd.Series(model.parameters).rename({0: "loc[a]"})),
        lambda: jv.risk.minimum_shortfall(
            pd.DataFrame(X, columns=list("abc")), bounds=(pd.Series(0.0, list("abz")), None)
        ),
    ):
        with pytest.raises(ValueError, match="There is no column"):
            call()


def by_key(frame, a, b, c):
    """Results of all that takes a variable, for a table whose columns have these keys."""
    result, u = (
        jv.fit_joint(frame, margins={a: "normal", b: "normal", c: "normal"}, families="gaussian"),
        jv.pseudo_observations(frame),
    )
    model, flags = result.model, {b: X[:, 0] > 1}
    mixture = jv.Mixture([model.copula, model.copula])
    net = jv.BeliefNet({(a, b): jv.Gaussian(0.5), (b, c): jv.Gaussian(0.1)}, names=model.names)
    gappy = frame.mask(np.arange(600).reshape(200, 3) % 31 == 0)
    yield model.sample_conditional(KEY, {a: 2.0}, within={b: (0, None)})
    yield model.probability(upper={a: 0.5, c: -20.0})
    yield model.conditional_quantile(a, 0.3, {c: 50.0})
    yield model.log_prob(frame, censored=flags)
    yield jv.JointDistribution(
        model.copula, {c: model.margins[2], a: model.margins[0], b: model.margins[1]}
    ).log_prob(X)
    yield model.copula.reorder([c]).structure.order
    yield jv.select(
        u, families="gaussian", forbidden=[model.copula.edges[0]], conditioning=[a]
    ).loglik
    yield jv.quantile_regression(frame.round(), a, families="gaussian", margins={b: "normal"}).mean(
        frame[:3].round()
    )
    yield jv.measures.kendall_tau(frame)[a, b]
    yield jv.pseudo_observations(frame.round(), discrete=[a]).lower
    yield jv.risk.covar(KEY, model, pd.Series([2.0, 1.0], [c, a]), a, draws=100).value
    yield mixture.rosenblatt(u[:3])
    yield jv.prune_arcs(net, u).loglik
    yield jv.fit(model, gappy, missing="impute", censored=flags).loglik


@pytest.mark.slow
@pytest.mark.parametrize("labels", [[1, 2, 3], [2, 0, 1]], ids=str)
def test_an_integer_is_a_label_wherever_some_label_is_an_integer(labels):
    found = by_key(pd.DataFrame(X, columns=labels), *labels)
    for own, expected in zip(
        found, by_key(pd.DataFrame(X, columns=list("abc")), *"abc"), strict=True
    ):
        assert_allclose(own, expected)


def test_an_integer_is_a_position_only_where_no_label_is_one():
    margins = [jv.margins.Normal(0, 1)] * 2
    assert (
        jv.JointDistribution(jv.Frank(1.0), margins, ["x", "y"]).sample_conditional(KEY, {1: 4.0})[
            1
        ]
        == 4
    )
    with pytest.raises(ValueError, match="an integer is a label and no position"):
        jv.JointDistribution(jv.Frank(1.0), margins, ["x", "2020"]).sample_conditional(
            KEY, {1: 4.0}
        )


DATED = pd.DataFrame(X, pd.bdate_range("2020-01-01", periods=200), list("abc"))
NORMALS = jv.JointDistribution(
    jv.VineCopula.from_correlation(DATED.corr()), [jv.margins.Normal(0, s) for s in (1, 10, 100)]
)
LINE = jv.margins.Regression(jv.margins.Normal(0, 1), ["b"], loc_slopes=[0.1])
RANKS = jv.pseudo_observations(DATED)
MEETINGS = {
    "back-test": lambda t: jv.risk.kupiec_test(DATED.a, t.b.abs() / 10).exceedances,
    "clustering": lambda t: jv.risk.christoffersen_test(DATED.a, t.b.abs() / 10).statistic,
    "fit": lambda t: jv.fit(LINE, (DATED.a, t[["b"]])).model.parameters,
    "fit to a series": lambda t: jv.fit(LINE, (DATED.a, t.b)).model.parameters,
    "regression": lambda t: LINE.cdf(DATED.a, t),
    "joint": lambda t: jv.JointDistribution(
        jv.Frank(1.0), {"a": LINE, "c": NORMALS.margins[2]}
    ).log_prob(DATED, t),
    "conditional vine": lambda t: jv.ml.ConditionalVine(
        NORMALS.copula, ["a"], slopes=np.full((3, 1), 0.1)
    ).log_prob(RANKS, t),
    "dict": lambda t: NORMALS.log_prob({"a": DATED.a, "b": t.b, "c": t.c}),
    "limits": lambda t: NORMALS.probability(
        {"a": DATED.a}, {"b": t.b}, draws=64, return_error=True
    ),
    "value": lambda t: NORMALS.conditional_cdf("a", t.a, DATED[["b", "c"]]),
    "range": lambda t: NORMALS.sample_conditional(KEY, DATED[["c"]], within={"b": (t.b, None)}),
    "cells": lambda t: (
        jv.select(
            jv.pseudo_observations(DATED.round(), discrete=["a"]),
            weights=t.b.abs(),
            families="gaussian",
        ).loglik
    ),
    "flags": lambda t: NORMALS.log_prob(DATED, censored={"a": t.b > 0}),
}


@pytest.mark.parametrize("meeting", MEETINGS)
def test_rows_are_aligned_by_their_labels_or_refused(meeting):
    call, shuffled = MEETINGS[meeting], DATED.sample(frac=1, random_state=0)
    assert_allclose(call(shuffled), expected := call(DATED))
    assert_allclose(call(DATED.reset_index(drop=True)), expected)
    with pytest.raises(ValueError, match="lacks 1 of the 200 row labels"):
        call(DATED.shift(1, "B"))
    with pytest.raises(ValueError, match="more than once"):
        call(DATED.iloc[[1, *range(1, 200)]])


def test_exceedances_follow_one_another_by_date():
    tests = (jv.risk.christoffersen_test(x, 1.0) for x in (DATED.a, DATED.a.sort_values()))
    assert next(tests) == next(tests)


def test_ordered_categories_have_ranks():
    sizes = pd.Categorical(["S", "L", "M", "S"], ["S", "M", "L"], ordered=True)
    frame = pd.DataFrame({"size": sizes, "price": [1.0, 4, 3, 2]})
    assert_allclose(
        jv.pseudo_observations(frame, discrete=["size"]).upper[:, 0], [0.5, 1, 0.75, 0.5]
    )
    assert jv.measures.kendall_tau(frame)["size", "price"] == pytest.approx(5 / np.sqrt(30))


def test_a_table_keeps_its_labels():
    table = jv.Table([[1, 2.5], [0, 3.5]], ["sex", "mass"], levels={"sex": ["f", "m"]})
    assert table["sex"].tolist() == ["m", "f"] == table.to_pandas().sex.tolist()
    assert table[1:][["mass", "sex"]].levels == {"sex": ("f", "m")} and " m " in repr(table)
    assert jax.jit(lambda x: x)(table).levels == table.levels
    with pytest.raises(ValueError, match="distinct labels for column 'sex'"):
        jv.Table(table.values, table.columns, {"sex": ["f", "f"]})


VINE = jv.VineCopula.from_correlation(np.eye(2))
JOINT = jv.JointDistribution(VINE, [jv.margins.Normal(0, 1)] * 2)


@pytest.mark.parametrize(
    "seed",
    [0, None, np.random.default_rng(0), jax.random.split(KEY)],
    ids=lambda seed: type(seed).__name__,
)
@pytest.mark.parametrize(
    "call",
    [
        VINE.sample,
        lambda key: VINE.sample(key, 4, quasi=True),
        lambda key: VINE.sample_conditional(key, {0: 0.5}),
        jv.Clayton(1.0).sample,
        JOINT.margins[0].sample,
        JOINT.sample,
        lambda key: JOINT.sample_table(key, 3),
        lambda key: jv.risk.stress_test(key, JOINT, [1, 1]),
        lambda key: jv.measures.implied(key, VINE),
        lambda key: jv.diagnostics.goodness_of_fit(key, None),
        lambda key: jv.dynamics.RegimeSwitchingVine([VINE, VINE], np.full((2, 2), 0.5)).sample(
            key, 3
        ),
    ],
)
def test_a_seed_gets_a_message_that_names_the_key(call, seed):
    with pytest.raises(TypeError, match=r"jax\.random\.key\(0\)"):
        call(seed)
