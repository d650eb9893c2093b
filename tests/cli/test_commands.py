"""The commands, called in this process; test_process.py starts real ones."""

import csv
import io
import os
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvine as jv
from jaxvine.cli import limits, modelling, sample
from jaxvine.cli.main import main

NAMES = ["USD", "JPY", "GBP"]
PRICES = jv.datasets.fx_rates()[NAMES].values[:301]
RETURNS = np.diff(np.log(PRICES), axis=0)
QUICK = ["--families", "frank", "--margins", "normal"]
JOINT = jv.JointDistribution(
    jv.Gaussian(0.6), [jv.margins.Normal(10, 2), jv.margins.Normal(-1, 3)], ["rain", "flow"]
)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def jaxvine(tmp_path, monkeypatch, capsys):
    def jaxvine(*arguments):
        with jax.enable_x64(False):
            return Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    write_prices("prices.csv")
    jv.save(JOINT, "joint.json")
    return jaxvine


def write_prices(path, prices=PRICES, step=1):
    days = np.datetime64("2020-01-01") + np.arange(len(prices))
    rows = [",".join(map(str, [day, *row])) for day, row in zip(days, prices.tolist(), strict=True)]
    with open(path, "w") as stream:
        stream.write("\n".join(["Date," + ",".join(NAMES), *rows[::step]]))


def numbers(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)


@pytest.fixture
def calls(monkeypatch):
    """The arguments of `fit_joint`, in place of a fit."""

    def record(table, **choices):
        found.append((table, choices))
        raise KeyboardInterrupt

    found = []
    monkeypatch.setattr(modelling, "fit_joint", record)
    return found


def test_fit_gives_the_librarys_model_and_summary(jaxvine):
    done = jaxvine("fit", "prices.csv", "--log-returns", "--output", "model.json", *QUICK)
    expected = jv.fit_joint(jv.Table(RETURNS, NAMES), families=["frank"], margins="normal")
    assert done.status == 0 and done.out == expected.summary() + "\n"
    assert "Skipped column 'Date'" in done.err
    assert jv.load("model.json") == expected.model


def test_options_reach_the_library(jaxvine, calls):
    data = "fit prices.csv --columns gbp,USD JPY --discrete jpy --margins gamma usd=empirical"
    model = "--families Joe,gumbel frank --structure dvine --truncation 1 --criterion bic"
    jaxvine(*data.split(), *model.split(), "--method", "mle")
    [(table, choices)] = calls
    assert table.columns == ("GBP", "USD", "JPY")
    assert_array_equal(table.values, PRICES[:, [2, 0, 1]])
    assert choices == {
        "discrete": ["JPY"],
        "margins": ["gamma", "empirical", "auto"],
        "families": ["joe", "gumbel", "frank"],
        "structure": "dvine",
        "truncation": 1,
        "criterion": "bic",
        "method": "mle",
    }


def test_joint_mle_of_a_truncated_cvine(jaxvine):
    arguments = "fit prices.csv --log-returns -o model.json --structure cvine --truncation 1"
    done = jaxvine(*arguments.split(), "--method", "mle", "--no-summary", *QUICK)
    assert done.status == 0 and "method='mle'" in done.out and "converged=True" in done.out
    assert jv.load("model.json").copula.structure.truncation_level == 1


def test_returns_of_prices_with_the_newest_first_and_a_gap(jaxvine, calls):
    gappy = PRICES.copy()
    gappy[10, 1] = np.nan
    write_prices("gappy.csv", gappy, step=-1)
    assert "Line 292, column 'JPY' has no value" in jaxvine("fit", "gappy.csv").err
    done = jaxvine("fit", "gappy.csv", "--log-returns", "--missing", "drop")
    assert "rows were reversed" in done.err and "Dropped 2 incomplete of 300" in done.err
    assert_array_equal(calls[0][0].values, np.delete(RETURNS, [9, 10], 0))
    series = jaxvine("fit", "gappy.csv", "--missing", "drop", "--margins", "arma_garch")
    assert series.status and "Line 292 is incomplete" in series.err


def test_plots(jaxvine):
    arguments = ["--log-returns", "--columns", "USD,JPY", "--no-summary", *QUICK]
    assert jaxvine("fit", "prices.csv", "--plots", "out/plots", *arguments).status == 0
    files = sorted(os.listdir("out/plots"))
    assert files == ["contours.png", "margins.png", "pairs.png", "trees.png"]
    for name in files:
        with open(f"out/plots/{name}", "rb") as stream:
            assert stream.read(4) == b"\x89PNG"


def test_sample_is_the_librarys_with_every_digit(jaxvine):
    done = jaxvine("sample", "joint.json", "-n", 2000, "--seed", 7)
    assert (done.status, done.err, done.out[:10]) == (0, "", "rain,flow\n")
    assert_array_equal(numbers(done.out), JOINT.sample(jax.random.key(7), (2000,)))
    assert jaxvine("sample", "joint.json", "-n", 2000, "--seed", 7, "-o", "draws.csv").out == ""
    with open("draws.csv") as stream:
        assert stream.read() == done.out


def test_a_seed_of_its_own_is_said(jaxvine):
    first, second = (jaxvine("sample", "joint.json", "-n", 2000) for _ in range(2))
    assert first.out != second.out
    assert jaxvine("sample", "joint.json", "-n", 2000, *first.err.split()[2:4]).out == first.out


def test_blocks_do_not_repeat(jaxvine, monkeypatch):
    monkeypatch.setattr(sample, "_BLOCK", 4000)
    draws = numbers(jaxvine("sample", "joint.json", "-n", 4500, "--seed", 1).out)
    assert len(draws) == len(np.unique(draws[:, 0])) == 4500


def test_given_values(jaxvine):
    done = jaxvine("sample", "joint.json", "-n", 2000, "--seed", 1, "--given", "FLOW=-4")
    rain, flow = numbers(done.out).T
    assert_array_equal(flow, -4)
    assert stats.kstest(rain, stats.norm(10 - 0.6 * 2, 2 * 0.8).cdf).pvalue > 0.01


def test_counts_have_no_decimal_point(jaxvine):
    margins = [jv.margins.Ordinal([1, 10], [0.5, 0.5]), JOINT.margins[0]]
    jv.save(jv.JointDistribution(jv.Independence(), margins), "counts.json")
    lines = jaxvine("sample", "counts.json", "-n", 50, "--seed", 1).out.splitlines()[1:]
    assert {line.split(",")[0] for line in lines} == {"1", "10"}


def test_names_cannot_run_as_formulas(jaxvine):
    names = ["=1+1", "+a", "-b", "@c", " =d", "e;=f", "\tg", "h\r=i", 'j,"k"', "l-m"]
    jv.save(jv.VineCopula(jv.VineStructure.dvine(range(10)), [], names), "odd.json")
    header = next(csv.reader(io.StringIO(jaxvine("sample", "odd.json", "-n", 1).out, newline="")))
    expected = ["'=1+1", "'+a", "'-b", "'@c", "' =d", "e;'=f", "'\tg", "h\r'=i", 'j,"k"', "l-m"]
    assert header == expected


def test_show(jaxvine):
    lines = [line.split() for line in jaxvine("show", "joint.json").out.splitlines()]
    assert ["rain", "Normal(loc=10,", "scale=2)", "no"] in lines
    [edge] = [line for line in lines if "rain,flow" in line]
    assert edge[2] == "Gaussian(rho=0.6)"
    assert_allclose(float(edge[3]), 2 / np.pi * np.arcsin(0.6), atol=5e-5)
    jv.save(jv.Gaussian(0.6), "pair.json")
    assert "0,1" in jaxvine("show", "pair.json").out
    jv.save(jv.VineCopula(jv.VineStructure.dvine([0, 1]), [], ["a\x1b[2J", "b"]), "odd.json")
    assert "a\\x1b[2J" in jaxvine("show", "odd.json").out


OTHER_COPULAS = [
    jv.ArchimedeanCopula(jv.Clayton(2.0), 3, NAMES),
    jv.FactorCopula([jv.Clayton(2.0)] * 3, names=NAMES),
    jv.BeliefNet({("USD", "JPY"): jv.Clayton(2.0), ("JPY", "GBP"): jv.Clayton(2.0)}),
]


@pytest.mark.parametrize("copula", OTHER_COPULAS, ids=lambda copula: type(copula).__name__)
def test_copulas_other_than_vines(jaxvine, copula):
    def draws(path, *options):
        return numbers(jaxvine("sample", path, "-n", 200, "--seed", 1, *options).out)

    jv.save(copula, "copula.json")
    jv.save(jv.JointDistribution(copula, [jv.margins.Normal(0, 1)] * 3), "joint.json")
    for path in ("copula.json", "joint.json"):
        rows = [line.split()[-2:] for line in jaxvine("show", path).out.splitlines()]
        assert rows.count(["Clayton(theta=2)", "0.5000"]) == copula.parameters.size
        assert f"holds a {type(copula).__name__}" in jaxvine("show", path, "--plots", "new").err
    u = draws("copula.json")
    with jax.enable_x64():
        assert_allclose(u, copula.sample(jax.random.key(1), 200), atol=1e-6)
    assert_allclose(stats.norm.cdf(draws("joint.json")), u, atol=1e-6)
    assert "USD" in jaxvine("sample", "copula.json", "--given", "USD=5").err


@pytest.mark.slow
@pytest.mark.parametrize("copula", OTHER_COPULAS, ids=lambda copula: type(copula).__name__)
def test_given_values_of_copulas_other_than_vines(jaxvine, copula):
    jv.save(copula, "copula.json")
    done = jaxvine("sample", "copula.json", "-n", 200, "--seed", 1, "--given", "USD=0.02")
    usd, jpy, _ = numbers(done.out).T
    assert_allclose(usd, 0.02)
    assert np.median(jpy) < 0.1


@pytest.mark.slow
def test_demo(jaxvine):
    done = jaxvine("demo", "--output", "demo.json")
    assert done.status == 0 and "European Central Bank" in done.out and "nan" not in done.out
    assert ["USD", "-2.00", "-2.00", "-2.00"] in [line.split() for line in done.out.splitlines()]
    assert "warning" not in done.err and jv.load("demo.json").dim == 5


@pytest.mark.parametrize(
    "arguments, status, message",
    [
        ("fitt", 2, "invalid choice"),
        ("fit", 2, "required: DATA; see `jaxvine fit --help`"),
        ("fit prices.csv --truncation -1", 2, "--truncation: expected a whole number"),
        ("fit absent.csv", 1, "absent.csv: No such file"),
        ("fit .", 1, "directory"),
        ("fit joint.json", 1, "Cannot read joint.json"),
        ("fit prices.csv -o absent/model.json", 1, "absent/model.json: No such file"),
        ("fit prices.csv -o prices.csv", 1, "is the input file"),
        ("fit prices.csv --plots prices.csv", 1, "prices.csv: "),
        ("fit prices.csv --discrete EUR", 1, "--discrete has 'EUR'"),
        ("fit prices.csv --margins normal gamma", 1, "one family for all"),
        ("fit prices.csv --margins cauchy", 1, "'cauchy'"),
        ("fit prices.csv --families plackett", 1, "'plackett'"),
        ("fit returns.csv --log-returns", 1, "Line 2, column 'USD' has -0.004"),
        ("show prices.csv", 1, "Cannot load prices.csv: it is damaged, cut short or not JSON"),
        ("show margin.json", 1, "holds a Normal"),
        ("sample joint.json -n 0", 2, "-n: expected a whole number from 1"),
        ("sample joint.json -n 1000000000", 1, "more than the limit"),
        ("sample joint.json -o joint.json", 1, "is the input file"),
        ("sample joint.json --given rain", 1, "NAME=NUMBER"),
        ("sample joint.json --given rain=nan", 1, "NAME=NUMBER"),
        ("sample joint.json --given snow=1", 1, "--given has 'snow'"),
        ("sample joint.json --given rain=1 rain=2", 1, "more than once"),
        ("sample pair.json --given 0=5", 1, "given[0]"),
        ("sample series.json --given 0=5", 1, "cannot condition a time series"),
    ],
)
def test_errors_are_one_line(jaxvine, arguments, status, message):
    write_prices("returns.csv", RETURNS)
    jv.save(JOINT.margins[0], "margin.json")
    jv.save(jv.Gaussian(0.6), "pair.json")
    jv.save(jv.JointDistribution(jv.Frank(1.0), [jv.margins.ArmaGarch(0, 1)] * 2), "series.json")
    done = jaxvine(*arguments.split())
    [line] = [line for line in done.err.splitlines() if not line.startswith("jaxvine: note: ")]
    assert (done.status, done.out) == (status, "")
    assert line.startswith("jaxvine: error: ") and message in line


def test_model_files_have_a_limit(jaxvine, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MODEL_BYTES", 100)
    assert "larger than the limit" in jaxvine("show", "joint.json").err


@pytest.mark.parametrize(
    "failure, status, message",
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 1, "Out of memory"),
        (RuntimeError("two\nlines"), 1, "RuntimeError: two lines"),
    ],
)
def test_a_run_that_fails_midway_leaves_the_output_whole(
    jaxvine, monkeypatch, failure, status, message
):
    def draws(*arguments):
        yield np.zeros((5, 2))
        raise failure

    monkeypatch.setattr(sample, "_draws", draws)
    before = sorted(os.listdir()), os.path.getsize("prices.csv")
    done = jaxvine("sample", "joint.json", "-o", "prices.csv")
    assert done.status == status and message in done.err and done.err.count("\n") == 1
    assert (sorted(os.listdir()), os.path.getsize("prices.csv")) == before


def test_labels_and_counts_go_through_fit_and_sample(jaxvine):
    generator = np.random.default_rng(0)
    size = generator.normal(size=300)
    diet = np.array(["None", "fish, mostly", "=krill"])[
        np.digitize(size + generator.normal(size=300), [-1, 1])
    ]
    with open("birds.csv", "w", newline="") as stream:
        rows = zip(diet, generator.poisson(np.exp(size)), size.round(1), strict=True)
        csv.writer(stream).writerows([("diet", "eggs", "size"), *rows])
    options = "--families", "frank", "--bounds", "size=-9:", "-o", "birds.json"
    status, out, _ = jaxvine("fit", "birds.csv", *options)
    assert status == 0 and "Column 'eggs': count" in out and "continuous; bounds (-9, inf)" in out
    assert set(jv.load("birds.json").levels["diet"]) == {"None", "fish, mostly", "=krill"}
    assert "Levels of diet: " in jaxvine("show", "birds.json").out

    def draws(*arguments):
        out = jaxvine("sample", "birds.json", "--seed", 1, *arguments).out
        return np.array(list(csv.reader(io.StringIO(out)))[1:]).T

    diet, eggs, size = draws()
    assert set(diet) == {"None", "fish, mostly", "'=krill"} and all(map(str.isdigit, eggs))
    assert max(len(text.partition(".")[2]) for text in size) == 1
    diet, _, size = draws("--given", "diet=None")
    assert set(diet) == {"None"} and size.astype(float).mean() < -0.5
    assert (
        "the levels of column 'diet' are"
        in jaxvine("sample", "birds.json", "--given", "diet=x").err
    )
    out = jaxvine("fit", "birds.csv", "--families", "frank", "--types", "eggs=ordered").out
    assert "Column 'eggs': ordered" in out
    assert "NAME=LOW:HIGH" in jaxvine("fit", "birds.csv", "--bounds", "size=3").err
