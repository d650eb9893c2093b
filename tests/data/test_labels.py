"""Whatever carries labels is matched by them, and a seed is not taken for a key."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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


def test_a_row_with_other_labels_warns():
    model = jv.fit_joint(pd.DataFrame(X, columns=list("abc")), **OPTIONS).model
    with pytest.warns(jv.FitWarning, match="read by position"):
        model.log_prob(pd.Series(X[0], ["b", "a", "z"]))


def test_an_integer_that_could_be_a_label_warns_and_says_how_to_name_each():
    frame = pd.DataFrame(X, columns=[1, 2, 3])
    model = jv.fit_joint(frame, **OPTIONS).model
    for call in (
        lambda: model.sample_conditional(KEY, {1: 2.0}),
        lambda: model.conditional_quantile(1, 0.5, {"3": 0.0}),
        lambda: jv.fit_joint(frame, margins={1: "normal"}, families="gaussian"),
        lambda: jv.quantile_regression(frame, 1, **OPTIONS),
        lambda: jv.measures.kendall_tau(frame)[1, "3"],
    ):
        with pytest.warns(jv.FitWarning, match="Write '2' for that one, and '1' for the one"):
            call()
    with warnings.catch_warnings(action="error"):
        assert_array_equal(model.sample_conditional(KEY, {"1": 2.0, 3: 4.0})[::2], [2, 4])
        jv.risk.covar(KEY, model, [1, 1, 1], "2", draws=100)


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
