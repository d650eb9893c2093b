"""`jaxvine impute`, and `jaxvine fit` with gaps."""

import io
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine.cli.main import main

QUICK = ["--families", "gaussian", "--margins", "normal"]
NORMAL = jv.JointDistribution(
    jv.Gaussian(0.6), [jv.margins.Normal(10, 2), jv.margins.Normal(-1, 3)], ["rain", "flow"]
)
TEXT = """Gauge 7;;;
site;flow;note;rain
a;1,50;-999;12,0
b;NA;"x;y";14,000
c;2e0;;-999
d;+0,5;=1;8
"""


@pytest.fixture
def jaxvine(tmp_path, monkeypatch, capsys):
    def jaxvine(*arguments):
        with jax.enable_x64(False):
            return main([str(argument) for argument in arguments]), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    jv.save(NORMAL, "model.json")
    Path("data.csv").write_text(TEXT)
    return jaxvine


def test_only_the_gaps_change_and_they_get_the_files_notation(jaxvine):
    status, out, err = jaxvine("impute", "data.csv", "--model", "model.json", "--na=-999", "--mean")
    lines = out.splitlines()
    flow, rain = lines[3].split(";")[1], lines[4].split(";")[3]
    assert status == 0 and "Filled 2 gaps in 2 of 4 rows" in err
    assert out == TEXT.replace("NA", flow).replace(";;-999", f";;{rain}")
    assert_allclose([float(x.replace(",", ".")) for x in (flow, rain)], [2.6, 11.2], atol=0.03)
    assert "." not in out


def test_copies_are_numbered_independent_and_repeatable(jaxvine):
    command = "impute", "data.csv", "--model", "model.json", "--na=-999", "-n", 500
    _, out, err = jaxvine(*command, "--seed", 3)
    table = pd.read_csv(io.StringIO(out), sep=";", decimal=",")
    assert list(table) == ["imputation", "site", "flow", "note", "rain"] and "--seed" not in err
    assert table["imputation"].tolist() == np.repeat(np.arange(1, 501), 4).tolist()
    assert stats.kstest(table["flow"][1::4], stats.norm(2.6, 2.4).cdf).pvalue > 0.01
    _, other, err = jaxvine(*command)
    assert (
        other != out and jaxvine(*command, "--seed", err.split("--seed ")[1].split()[0])[1] == other
    )


@pytest.mark.parametrize("missing", [[], ["--missing", "drop"]])
def test_a_model_is_fitted_if_none_is_given(jaxvine, missing):
    table = jv.datasets.penguins(complete=False).to_pandas()
    table.to_csv("penguins.csv", index=False)
    columns = "--columns", "sex", "bill_depth_mm", "body_mass_g"
    assert jaxvine("impute", "penguins.csv", *columns, *QUICK, *missing, "-o", "out.csv")[0] == 0
    found = pd.read_csv("out.csv")
    assert found.isna().sum().tolist() == [0, 0, 2, 0, 2, 0, 0, 0]
    assert set(found["sex"]) == {"female", "male"} and (found["body_mass_g"] % 25 == 0).all()
    assert (found == table).equals(table.notna())


def test_gaps_that_depend_on_another_column_are_filled_without_bias(jaxvine):
    generator = np.random.default_rng(0)
    x = generator.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 1000)
    is_gap = generator.normal(0, 0.5, 1000) < x[:, 0]
    pd.DataFrame({"a": x[:, 0], "b": np.where(is_gap, np.nan, x[:, 1])}).to_csv(
        "data.csv", index=False
    )
    filled = pd.read_csv(io.StringIO(jaxvine("impute", "data.csv", *QUICK, "--mean")[1]))
    line = np.polynomial.Polynomial.fit(*x[~is_gap].T, 1)
    assert filled["b"][is_gap].mean() == pytest.approx(line(x[is_gap, 0]).mean(), abs=0.06)


def test_labels_and_booleans_are_matched_with_those_of_the_model(jaxvine):
    z = np.random.default_rng(0).normal(size=(400, 1)) + np.random.default_rng(1).normal(
        0, 0.3, (400, 3)
    )
    table = pd.DataFrame({"x": z[:, 0], "y": z[:, 0] + z[:, 1], "wet": z[:, 1] > 0})
    table["kind"] = np.where(z[:, 2] > 0, "=high", "low")
    jv.save(jv.fit_joint(table, families=["gaussian"]).model, "model.json")
    Path("data.csv").write_text(
        "x,y,wet,kind\n2.1,4.2,,\n-2.1,-4,FALSE,low\n-2.2,-4.4,,\n,0.1,true,low\n"
    )
    lines = jaxvine("impute", "data.csv", "--model", "model.json", "--mean")[1].splitlines()
    assert lines[1:4] == ["2.1,4.2,true,'=high", "-2.1,-4,FALSE,low", "-2.2,-4.4,FALSE,low"]


def test_a_workbook_and_a_saved_copula(jaxvine):
    book = openpyxl.Workbook()
    for row in ["id", "u", "v"], ["@a", 0.25, 0.5], ["b", 0.99, None], ["c", 0.125, 0.75]:
        book.active.append(row)
    book.save("data.xlsx")
    jv.save(jv.Gaussian(0.99), "copula.json")
    lines = jaxvine("impute", "data.xlsx", "--model", "copula.json", "--seed", 0)[1].splitlines()
    assert lines[:2] == ["id,u,v", "'@a,0.25,0.5"] and 0.95 < float(lines[2].split(",")[2]) < 1


@pytest.mark.parametrize("missing", ["pairwise", "impute"])
def test_fit_passes_incomplete_rows_on(jaxvine, monkeypatch, missing):
    def record(table, **choices):
        found.extend([np.isnan(table.values).sum(), choices["missing"]])
        raise KeyboardInterrupt

    found = []
    monkeypatch.setattr("jaxvine.cli.modelling.fit_joint", record)
    jaxvine("fit", "data.csv", "--columns", "flow", "rain", "--missing", missing)
    assert found == [1, missing]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--families", "joe"], "--families is for fitting a model, but --model gives one"),
        (["-o", "data.csv"], "is the input file"),
        (["-o", "model.json"], "is the input file"),
        (["--columns", "flow", "site"], "column 'site' has 'a', which is not a number"),
        (["-n", 2, "--mean"], "not allowed with"),
        (["-n", 10**9], "more than the limit"),
    ],
)
def test_errors(jaxvine, arguments, message):
    Path("data.csv").write_text("site,flow,rain\na,1,12\nb,,14\nc,2,9\n")
    status, out, err = jaxvine("impute", "data.csv", "--model", "model.json", *arguments)
    assert status and not out and message in err


def test_a_column_that_the_model_needs_is_named(jaxvine):
    Path("data.csv").write_text("flow,snow\n1,12\n,14\n2,9\n")
    err = jaxvine("impute", "data.csv", "--model", "model.json")[2]
    assert "the model has 'rain', but the columns are flow, snow" in err


def test_labels_inform_the_gaps_and_no_gap_goes_unmentioned(jaxvine):
    generator = np.random.default_rng(0)
    role = generator.choice(["staff", "manager"], 200)
    pay = np.where(role == "staff", 30, 90) + generator.normal(0, 5, 200).round(2)
    table = pd.DataFrame({"name": [f"P{k}" for k in range(200)], "role": role, "pay": pay})
    table.loc[::5, "pay"], table.loc[1:2, "role"], table.loc[7, "name"] = np.nan, None, None
    table.to_csv("data.csv", index=False)
    status, out, err = jaxvine("impute", "data.csv", "--seed", 1, "--missing", "pairwise")
    found = pd.read_csv(io.StringIO(out))
    means = found[::5].groupby("role").pay.mean()
    assert status == 0 and means["manager"] - means["staff"] > 45
    assert found.role.tolist() == role.tolist() and "1 gaps remain in column 'name'" in err


@pytest.mark.parametrize(
    "levels",
    [["01067", "10115"], [-1, 5], ["-1", "=x"], ["NA", "EU"], [">=65", " a,b"], [0.5, 2.0]],
    ids=str,
)
def test_what_sample_writes_is_given_and_read_again(jaxvine, levels):
    margins = {"-code": jv.margins.Ordinal([0, 1], [0.5, 0.5]), "7": jv.margins.Normal(0, 1)}
    jv.save(jv.JointDistribution(jv.Gaussian(0.99), margins, levels={"-code": levels}), "own.json")
    for level, sign in zip(levels, (-1, 1), strict=True):
        out = jaxvine("sample", "own.json", "-n", 20, "--seed", 1, f"--given=-code={level}")[1]
        header, *lines = out.splitlines()
        [written] = {line.rpartition(",")[0] for line in lines}
        assert written.strip("\"'") == str(level).removesuffix(".0")
        assert written.startswith("'") == (level == "=x")
        rows = [header, f"{written},", *lines, f",{3 * sign}"]
        Path("data.csv").write_text("\n".join(rows))
        status, out, err = jaxvine("impute", "data.csv", "--model", "own.json", "--mean")
        _, first, *same, last = out.splitlines()
        assert (status, same) == (0, lines) and "warning" not in err
        assert sign * float(first.rpartition(",")[2]) > 0.7
        assert last.replace(" ", "") == f"{written},{3 * sign}".replace(" ", "")
