"""A small file cannot ask for a large model."""

import json

import pytest

import jaxvine as jv
from jaxvine.files import schemas

VINE = jv.VineCopula(jv.VineStructure.dvine([0, 1]), [[jv.Frank(2.0)]])


def loaded(path, model, edit):
    jv.save(model, path)
    document = json.loads(path.read_text())
    edit(document["model"])
    path.write_text(json.dumps(document))
    return jv.load(path)


@pytest.mark.parametrize(
    "model, argument",
    [
        (jv.ArchimedeanCopula(jv.Clayton(2.0), 5), "dim"),
        (jv.BeliefNet({(0, 1): jv.Frank(2.0)}), "dim"),
        (jv.ml.ConditionalVine(VINE, 1), "covariates"),
        (jv.dynamics.StochasticVine(VINE), "nodes"),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_a_declared_size(tmp_path, model, argument):
    with pytest.raises(ValueError, match=f"{argument} has the size 5,000,000.*limit"):
        loaded(tmp_path / "m", model, lambda own: own["arguments"].update({argument: 5_000_000}))


def test_variables_labels_and_nesting(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="order has the size 30,000"):
        loaded(tmp_path / "m", VINE, lambda own: own.update(order=list(range(30_000)), trees=[]))
    deep = []
    for _ in range(60):
        deep = [deep]
    with pytest.raises(ValueError, match="nested deeper than the limit"):
        loaded(
            tmp_path / "m", jv.Mixture([VINE] * 2), lambda own: own["arguments"].update(names=deep)
        )
    monkeypatch.setattr(schemas, "MOST_LEVELS", 1)
    margins = [jv.margins.Ordinal([0, 1], [0.5, 0.5])] * 2
    with pytest.raises(ValueError, match="levels has the size 2"):
        jv.save(jv.JointDistribution(VINE, margins, levels={0: ["a", "b"]}), tmp_path / "m")
