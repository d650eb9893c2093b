"""Files that earlier releases wrote open whole, and mean what they meant.

Never rewrite a file in version_1/. For a new family, margin or type, add a file, and beside it the
log densities of a few points.
"""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine.files.arguments import FORMS
from jaxvine.margins.catalog import DERIVED, MARGINS
from jaxvine.pairs.catalog import BY_NAME
from tests.core.cases import Equicorrelated

FOLDER = Path(__file__).with_name("version_1")
VALUES = sorted(FOLDER.glob("*.values.json"))
FILES = sorted(set(FOLDER.glob("*.json")) - set(VALUES))


def record(path):
    return json.loads(path.read_text())["model"]


def contains(new, old):
    """A later release may give a family more arguments, but may lose or change none."""
    if isinstance(old, dict):
        return all(key in new and contains(new[key], part) for key, part in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    return new == old


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_nothing_is_lost(path, tmp_path):
    jv.save(jv.load(path, classes=[Equicorrelated]), tmp_path / "again.json")
    assert contains(record(tmp_path / "again.json"), record(path))


@pytest.mark.slow
@pytest.mark.parametrize("path", VALUES, ids=lambda path: path.name)
def test_densities_are_unchanged(path):
    model = jv.load(str(path).replace(".values", ""), classes=[Equicorrelated])
    values = json.loads(path.read_text())
    found = model.log_prob(values["points"], *values.get("covariates", ()))
    assert_allclose(found, values["log_prob"], rtol=0, atol=1e-8)


def test_every_type_family_and_margin_has_a_file():
    types = {"pair", "margin", "structure", "vine", "joint", "table", "custom", *FORMS}
    types |= {"regression", "posterior", "family_posterior", "structure_posterior"}
    assert {record(p)["type"] for p in FILES} == types
    evaluated = [record(Path(str(path).replace(".values", ""))) for path in VALUES]
    evaluated = [model.get("model", model) for model in evaluated]
    trees = [tree for model in evaluated for tree in model.get("trees", [])]
    assert {edge["family"] for tree in trees for edge in tree} == {*BY_NAME, "averaged"}
    assert {m["family"] for model in evaluated for m in model.get("margins", [])} == {
        *MARGINS,
        *DERIVED,
    }
