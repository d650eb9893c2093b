"""A long summary shows the first trees and a digest; the data frame has everything."""

import pickle
import re
from collections import Counter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvine as jv
from jaxvine.fitting.summary import parameter_table, report


@pytest.fixture(scope="module")
def result():
    return jv.select(jv.pseudo_observations(jv.datasets.fx_returns()))


def trees_in(text):
    return {
        int(tree) for tree in re.findall(r"^(\d+) ", text.split("\n---")[1].split("\n=")[0], re.M)
    }


def test_a_long_summary_fits_a_screen(result):
    short, full = result.summary(), result.summary(full=True)
    assert len(short.splitlines()) <= 45 and max(map(len, short.splitlines())) <= 80
    assert trees_in(short) == {0} and trees_in(full) == set(range(14))
    assert "full=True" in short and "full=True" in short._repr_html_() and "full=" not in full


def test_the_digest_is_that_of_the_later_trees(result):
    later = [pair for tree in result.model.pairs[1:] for pair in tree]
    strongest = max(abs(float(pair.tau())) for pair in later)
    assert (
        f"Trees 1 to 13: 91 more edges, whose largest |tau| is {strongest:.3f}" in result.summary()
    )
    for family, count in Counter(type(pair).__name__ for pair in later).most_common(2):
        assert f"{count} {family}" in result.summary()


def test_a_short_summary_is_whole():
    result = jv.select(jv.pseudo_observations(jv.datasets.fx_returns()[:, :6]))
    assert result.summary() == result.summary(full=True) and trees_in(result.summary()) == {
        *range(5)
    }


def test_the_data_frame_has_every_digit_of_every_row(result):
    frame = pickle.loads(pickle.dumps(result.summary())).to_pandas()
    assert frame.equals(result.summary(full=True).to_pandas())
    estimated = frame.dropna(subset="parameter")
    assert_array_equal(estimated["estimate"], result.model.parameters)
    assert_allclose(estimated["std err"], result.std_errors(), rtol=1e-15)
    names = estimated["parameter"] + "[" + estimated["edge"] + "]"
    assert tuple(names) == result.model.parameter_names
    edges = frame.drop_duplicates("edge", keep="last")
    assert list(edges["tree"]) == [edge.tree for edge in result.model.edges]
    taus = [float(pair.tau()) for tree in result.model.pairs for pair in tree]
    assert_allclose(edges["tau"], taus, atol=1e-12)


def test_margins_are_never_left_out():
    returns = jv.datasets.fx_returns()[:, :10]
    summary = jv.fit_joint(returns, margins="normal", families="gaussian").summary()
    assert summary.count("\nmargin ") == 10 and trees_in(summary) == {0, 1, 2, 3}
    assert Counter(summary.to_pandas()["tree"])["margin"] == 20


def test_a_model_around_a_vine_keeps_its_own_parameters(result):
    model = jv.dynamics.TimeVaryingVine(result.model)
    header, rows, left, trees = parameter_table(
        model.summary_outline(), [], lambda *_: [], [], lambda *_: []
    )
    text = report("", {}, header, rows, (), left, trees)
    assert "share" in text and "decay" in text and "Trees 1 to 13" in text
    assert "|" not in text and list(text.to_pandas()["parameter"]) == list(model.parameter_names)


def test_a_frozen_parameter_is_a_number_in_the_frame():
    u = np.asarray(jv.StudentT(0.5, 5.0).sample(jax.random.key(0), 200))
    summary = jv.fit(jv.StudentT(0.5, 5.0), u, frozen=["df"]).summary()
    assert "frozen" in summary and summary.to_pandas()["std err"].dtype == float
