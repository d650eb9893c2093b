"""A small part of the calibration study. Its bounds are three standard errors wide."""

import numpy as np
import pytest

from benchmarks.calibration.methods import INTERVALS, METHODS
from benchmarks.calibration.study import REFUSED, rates

PARTS = [
    ("ranks", ['`fit`, `"mle"`', 'Likelihood ratio, `"mle"`', "Vuong", "Clarke"], 150),
    ("weights", ['`fit`, `"sequential"`', 'Likelihood ratio, `"sequential"`'], 100),
    ("heavy_ties", ['`fit`, `"sequential"`', 'Independence, `"tau"`'], 60),
    ("discrete", ["`independence_level`, second tree"], 150),
    ("weights", ["Clarke, near independence"], 300),
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "names", "repeats"), PARTS)
def test_intervals_cover_and_tests_keep_their_level(kind, names, repeats):
    for name, found in rates(kind, names, repeats).items():
        misses = 1 - np.mean(found) if name in INTERVALS else np.mean(found)
        assert 0 < misses < 0.05 + 3 * np.sqrt(0.05 * 0.95 / repeats), name


@pytest.mark.slow
def test_every_method_runs_on_ranks_and_refusals_are_recorded():
    names = [name for name in METHODS if "Posterior" not in name]
    assert all(isinstance(found, list) for found in rates("ranks", names, 2).values())
    found = rates("censored", ['`fit`, `"itau"`', "Parametric bootstrap"], 2)
    assert all(own.startswith(REFUSED) and "censored" in own for own in found.values())
