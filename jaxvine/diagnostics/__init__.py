"""Tests of independence and of the simplifying assumption, comparisons and goodness of fit."""

from jaxvine.diagnostics.comparison import Comparison, clarke_test, compare, vuong_test
from jaxvine.diagnostics.goodness import goodness_of_fit
from jaxvine.diagnostics.independence import independence_test, mutual_independence_test
from jaxvine.diagnostics.nested import likelihood_ratio_test
from jaxvine.diagnostics.results import GoodnessOfFit, HypothesisTest, SimplifyingTest
from jaxvine.diagnostics.simplifying import simplifying_test

__all__ = [
    "Comparison",
    "GoodnessOfFit",
    "HypothesisTest",
    "SimplifyingTest",
    "clarke_test",
    "compare",
    "goodness_of_fit",
    "independence_test",
    "likelihood_ratio_test",
    "mutual_independence_test",
    "simplifying_test",
    "vuong_test",
]
