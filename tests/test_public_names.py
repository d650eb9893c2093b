"""`jaxvine/__init__.pyi` lists the top-level names, for the run time and for type checkers."""

import ast
import sys
from pathlib import Path

import pytest

import jaxvine as jv


def test_import_star_takes_what_type_checkers_expect():
    tree = ast.parse(Path(jv.__file__).with_suffix(".pyi").read_text())
    assert set(jv.__all__) == set(ast.literal_eval(tree.body[-1].value))
    assert {"bayes", "margins", "plot"} <= set(dir(jv)) - set(jv.__all__)


def test_plot_is_listed_only_with_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "plot" not in dir(jv)


def test_unknown_names():
    with pytest.raises(AttributeError, match="Plackett"):
        _ = jv.Plackett
