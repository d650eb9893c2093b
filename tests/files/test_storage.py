import copy
import json
import os
import pickle
import sys
import threading
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxvine as jv
from tests.files.models import PARAMETERS, ROTATIONS, member, vine_of

PAIRS = [member(name, rotation) for name in PARAMETERS for rotation in ROTATIONS]
VINE = vine_of(
    jv.VineStructure.cvine([2, 0, 1]),
    [member("clayton", 90), member("student_t"), jv.Independence()],
    ["Größe", 'a "b",\nc', "円"],
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model.json"


def assert_restored(model, path):
    """Equality of modules compares static fields, shapes, dtypes and values."""
    jv.save(model, path)
    for restored in (jv.load(path), pickle.loads(pickle.dumps(model))):
        assert type(restored) is type(model)
        assert restored == model


@pytest.mark.parametrize(
    "model",
    [
        VINE,
        VINE.structure,
        VINE.truncate(1),
        VINE.truncate(0),
        jv.VineCopula(jv.VineStructure.dvine([0]), []),
        VINE.with_parameters(np.stack([VINE.parameters, VINE.parameters / 2])),
        VINE.with_parameters(VINE.parameters.astype(np.float32)),
        jv.StudentT([[0.1], [0.2]], [3.0, np.inf]),
        jv.Frank(np.float32(0.1)),
        *PAIRS[1::4],
        jv.KernelCopula(np.ones((5, 5)), 3.5, degree=1, rotation=90),
        jv.margins.ArmaGarch(0.1, 0.2, ar=[0.3]),
        jv.JointDistribution(VINE, [jv.margins.Gamma(2, 3), *[jv.margins.Poisson([1.0, 2.5])] * 2]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_models_come_back(model, path):
    assert_restored(model, path)


@given(st.integers(0, 1000), st.integers(2, 12), st.integers(0, 11))
def test_random_vines_come_back(path, seed, dim, trees):
    structure = jv.VineStructure.random(jax.random.key(seed), dim, truncation=trees)
    vine = vine_of(structure, PAIRS[seed % len(PAIRS) :] + PAIRS)
    assert_restored(vine.with_parameters(vine.parameters * (1 - 1 / (7000 + seed))), path)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_digit_is_kept_in_either_precision(path, theta):
    with jax.enable_x64(False):
        jv.save(jv.Frank(theta), path)
        assert jv.load(path).theta.tobytes() == np.float64(theta).tobytes()


def test_device_arrays_and_tracers(path):
    jv.save(jax.tree.map(jnp.asarray, VINE), path)
    assert jv.load(path) == VINE
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda vine: jv.save(vine, path))(VINE)


def test_files_are_strict_json(path):
    jv.save(jv.StudentT(0.5, np.inf), path)
    assert json.loads(path.read_text("ascii"))["model"] == {
        "type": "pair",
        "family": "student_t",
        "parameters": {"rho": 0.5, "df": "Infinity"},
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_survive_an_editor(path, encoding):
    jv.save(VINE, path)
    text = json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True, ensure_ascii=False)
    path.write_text(text, encoding, newline="\r\n")
    assert jv.load(path) == VINE


class Tilted(jv.Clayton):
    label: tuple = eqx.field(static=True, default=("a", 1, (None, -np.inf)))


def test_a_users_family(path):
    vine = vine_of(VINE.structure, [Tilted(2.0, rotation=270), jv.Clayton(1.0)])
    assert_restored(vine, path)
    path.write_text(path.read_text().replace(__name__, "this"))
    with pytest.raises(ValueError, match=r"'this.Tilted', .* classes=\[Tilted\]"):
        jv.load(path)
    assert "this" not in sys.modules
    assert jv.load(path, classes=[Tilted]) == vine


FOREIGN = jv.JointDistribution(jv.Frank(1.0), [dist.Normal(), dist.Laplace()])


class Doubled(jv.Clayton):
    def __init__(self, theta):
        self.theta = 2 * theta


@pytest.mark.parametrize(
    "model, error, message",
    [
        (
            jax.tree.map(lambda x: x * np.nan, VINE),
            ValueError,
            "(?s)edge .*theta of Clayton is NaN",
        ),
        (jax.tree.map(np.negative, VINE), ValueError, "could not be loaded: .*theta must lie"),
        (Tilted(2.0, label=(len,)), ValueError, "label of Tilted is a builtin"),
        (FOREIGN, ValueError, "margin of column 1: distribution of NumPyroMargin"),
        (Doubled(2.0), ValueError, "would load with other values"),
        (jv.FitResult(VINE, 0.0, True, (), None), TypeError, r"Pass its `\.model`"),
        ({"vine": VINE}, TypeError, "got dict"),
    ],
    ids=range(7),
)
def test_what_could_not_be_loaded_is_not_saved(path, model, error, message):
    jv.save(VINE, path)
    with pytest.raises(error, match=message):
        jv.save(model, path)
    assert jv.load(path) == VINE


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    jv.save(VINE, tmp_path / "model.json")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        jv.save(jv.Frank(1.0), tmp_path / "model.json")
    assert jv.load(tmp_path / "model.json") == VINE
    assert os.listdir(tmp_path) == ["model.json"]


@pytest.mark.skipif(os.name != "posix", reason="links, modes and pipes")
def test_links_modes_and_pipes_stay(tmp_path):
    real, link, pipe = (tmp_path / name for name in ("real", "link", "pipe"))
    real.touch(0o600)
    link.symlink_to(real)
    jv.save(VINE, link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    writer = threading.Thread(target=jv.save, args=(VINE, pipe))
    writer.start()
    assert jv.load(pipe) == jv.load(real) == VINE
    writer.join()
    assert pipe.is_fifo()


def test_bad_destinations(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.model\.json"):
        jv.save(VINE, tmp_path / "absent" / "model.json")
    with pytest.raises(IsADirectoryError):
        jv.save(VINE, tmp_path)
    with pytest.raises(TypeError, match=r"save\(model, path\)"):
        jv.save("model.json", VINE)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"version": 1', '"version": 2', "format version 2, from a newer release.*Upgrade"),
        ('"version": 1', '"version": "1"', "version must be a whole number"),
        ('"jaxvine"', '"other"', "not a jaxvine model file"),
        ('"vine"', '"forest"', "model.type is 'forest'.*upgrade"),
        ('"clayton"', '"os.system"', r"trees\[0\]\[0\].family is 'os.system'"),
        ("1.3", "-1.3", r"trees\[0\]\[0\] is invalid: Clayton: theta must lie in"),
        ("1.3", "NaN", "NaN is not a JSON number"),
        ("1.3", "true", "theta must be a number"),
        ("1.3", '"1.3"', "theta must be a number"),
        ("1.3", "[[1], [1, 2]]", "theta must be a number"),
        ("1.3", "9" * 400, "is invalid"),
        ("1.3", "[" * 100_000, "nested too deeply"),
        ('"rotation": 90', '"rotation": 45', "rotation must be one of"),
        ('"rotation": 90', '"rotatoin": 90', "unknown member 'rotatoin'"),
        ('"rotation": 90', '"rotation": 90, "rotation": 0', "same member twice"),
        (', "df": 4.5', "", "is invalid: .*df"),
        ('"edge": [1, 2]', '"edge": [2, 1]', "must join variable 1"),
        ('"edge": [1, 0]', '"edge": [1, 2]', "model is invalid"),
    ],
    ids=lambda text: text[:20],
)
def test_damage_is_named(path, old, new, message):
    jv.save(VINE, path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"Cannot load .*model.json: .*{message}"):
        jv.load(path)


@pytest.mark.parametrize(
    "content, message",
    [
        (b"", "empty"),
        (b"[1]", "not a jaxvine model file"),
        (b'{"fam": "Frank"}', "from_pyvinecopulib"),
        (pickle.dumps(VINE), "not text"),
    ],
    ids=range(4),
)
def test_other_files(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        jv.load(path)


def test_a_file_cut_anywhere_is_refused(path):
    jv.save(VINE, path)
    text = path.read_text().rstrip()
    for length in range(1, len(text)):
        path.write_text(text[:length])
        with pytest.raises(ValueError, match="damaged, cut short"):
            jv.load(path)


def places(value, way=()):
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    for key, part in parts:
        yield (*way, key)
        if isinstance(part, dict | list):
            yield from places(part, (*way, key))


def test_a_wrong_type_anywhere_is_a_value_error(path):
    jv.save(VINE, path)
    original = json.loads(path.read_text())
    for *way, last in places(original["model"]):
        for wrong in ({"x": 1}, [[{}]], True):
            document = copy.deepcopy(original)
            parent = document["model"]
            for key in way:
                parent = parent[key]
            parent[last] = wrong
            path.write_text(json.dumps(document))
            with pytest.raises(ValueError, match=r"Cannot load .*model\.json: model"):
                jv.load(path)


@pytest.mark.filterwarnings("ignore::jaxvine.FitWarning")
def test_a_regression_predicts_and_reports_as_before(tmp_path):
    table = jv.datasets.penguins()[["body_mass_g", "flipper_length_mm", "sex"]]
    options = {"margins": "normal", "families": ["gaussian"], "missing": "drop"}
    regression = jv.quantile_regression(table, "body_mass_g", **options)
    jv.save(regression, tmp_path / "regression.json")
    loaded = jv.load(tmp_path / "regression.json")
    np.testing.assert_array_equal(
        loaded.quantile(table[:3], 0.9), regression.quantile(table[:3], 0.9)
    )
    assert (
        loaded.gains == regression.gains and loaded.result.summary() == regression.result.summary()
    )
    with pytest.raises(ValueError, match="needs the data, which a model file does not hold"):
        loaded.result.std_errors("bootstrap")


def test_a_network_is_saved_and_other_modules_are_refused(tmp_path):
    model = jv.ml.ConditionalVine(jv.Frank(1.0), ["a", "b"]).with_network(
        jax.random.key(0), width=3
    )
    model = jax.tree.map(lambda x: np.asarray(x) + 0.1, model)
    jv.save(model, tmp_path / "network.json")
    assert jv.load(tmp_path / "network.json") == model
    with pytest.raises(ValueError, match="its module is a function"):
        jv.save(jv.ml.ConditionalVine(jv.Frank(1.0), 1, module=lambda x: x), tmp_path / "no.json")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("time_varying", '"values": [0.7]', '"values": [1.7]', "share must lie in"),
        ("time_varying", '"share"', '"portion"', "unexpected keyword argument 'portion'"),
        ("regime_switching", '"shape": [2]', '"shape": [3]', "does not fill the shape"),
        ("posterior", '"method": "nuts"', '"method": "os.system"', "method must be one of"),
        ("posterior", '"pair": true', '"pair": 1', "must be true or false"),
        ("custom", "Equicorrelated", "Absent", r"classes=\[Absent\]"),
    ],
)
def test_damage_to_the_further_types_is_located(name, old, new, message, tmp_path):
    text = (Path(__file__).with_name("version_1") / f"{name}.json").read_text()
    assert old in text
    (tmp_path / "model.json").write_text(text.replace(old, new))
    with pytest.raises(ValueError, match=f"Cannot load .*model.*{message}"):
        jv.load(tmp_path / "model.json")
