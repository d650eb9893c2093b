"""Listing vines, drawing them uniformly, and moving between them."""

import math
from collections import Counter

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from jaxvine import VineStructure
from jaxvine.structure.moves import exchange, random_move
from jaxvine.structure.population import every_vine, uniform_vine
from jaxvine.structure.trees import canonical


@pytest.mark.parametrize(("dim", "count"), [(1, 1), (2, 1), (3, 3), (4, 24), (5, 480)])
def test_every_vine_is_listed_once(dim, count):
    vines = [canonical(vine.trees) for vine in VineStructure.all(dim)]
    assert len(vines) == len(set(vines)) == count


def test_six_variables_have_the_published_count():
    assert sum(1 for _ in every_vine(6, 5)) == 23_040


def test_truncated_vines_are_the_distinct_beginnings_of_full_ones():
    assert sum(1 for _ in VineStructure.all(6, truncation=1)) == 6**4  # Cayley
    found = [canonical(vine.trees) for vine in VineStructure.all(5, truncation=2)]
    assert sorted(found) == sorted({trees[:2] for trees in every_vine(5, 4)})


def test_a_bad_dimension_is_refused_before_the_first_vine_is_asked_for():
    with pytest.raises(ValueError, match="dim must be a positive integer"):
        VineStructure.all(0)


@pytest.mark.parametrize("dim", [4, 5])
def test_uniform_vines_are_equally_likely(dim):
    generator, vines = np.random.default_rng(dim), list(every_vine(dim, dim - 1))
    counts = Counter(uniform_vine(generator, dim) for _ in range(10_000))
    assert counts.keys() == set(vines)
    assert chisquare([counts[trees] for trees in vines]).pvalue > 0.01


def test_half_of_the_uniform_vines_of_four_variables_are_c_vines():
    def share_of_stars(**options):
        keys = jax.random.split(jax.random.key(0), 600)
        trees = (VineStructure.random(key, 4, truncation=1, **options).edges for key in keys)
        return np.mean([bool(frozenset.intersection(*(e.variables for e in t))) for t in trees])

    assert share_of_stars(uniform=True) == pytest.approx(0.5, abs=0.06)
    assert share_of_stars() == pytest.approx(4 / 15, abs=0.06)


def test_a_key_always_gives_the_same_random_structure():
    matrix = [[3, 1, 2, 5, 5], [1, 2, 5, 2, 0], [2, 5, 1, 0, 0], [5, 3, 0, 0, 0], [4, 0, 0, 0, 0]]
    assert VineStructure.random(jax.random.key(3), 5).to_matrix().tolist() == matrix


@given(st.integers(0, 2**31), st.integers(3, 12), st.integers(1, 11))
def test_moves_lead_to_regular_vines(seed, dim, levels):
    generator = np.random.default_rng(seed)
    trees = uniform_vine(generator, dim)[:levels]
    for _ in range(10):
        trees = random_move(generator, trees).trees
        assert canonical(VineStructure.from_trees(trees).trees) == trees


class Scripted:
    """In place of a generator: gives the integers of a script, then zeros, and notes the ranges."""

    def __init__(self, script):
        self.script, self.ranges = script, []

    def integers(self, high, size=None):
        if size is not None:
            return [self.integers(high) for _ in range(size)]
        self.ranges.append(high)
        self.script += [0] * (len(self.ranges) - len(self.script))
        return self.script[len(self.ranges) - 1]


def outcomes(trees):
    """Every exchange from a vine, with its exact probability."""
    edges = [edge for tree in trees for edge in tree]
    for edge in edges:
        script = []
        while True:
            move = exchange(generator := Scripted(script), trees, edge)
            yield move, 1 / len(edges) / math.prod(generator.ranges)
            while script and script[-1] + 1 == generator.ranges[len(script) - 1]:
                script.pop()
            if not script:
                break
            script[-1] += 1


def transitions(trees):
    probabilities, log_ratios = Counter(), {}
    for move, probability in outcomes(trees):
        probabilities[move.trees] += probability
        log_ratios[move.trees] = move.log_ratio
    return probabilities, log_ratios


@pytest.mark.parametrize(("dim", "levels"), [(4, 3), (5, 2), (5, 4), (6, 5), (7, 3)])
def test_an_exchange_states_the_exact_odds_of_its_way_back(dim, levels):
    generator, seen = np.random.default_rng(dim), set()
    for _ in range(4):
        forth, log_ratios = transitions(old := uniform_vine(generator, dim)[:levels])
        for new in list(forth)[:: 1 + len(forth) // 12]:
            back = transitions(new)[0][old]
            assert math.exp(log_ratios[new]) == pytest.approx(back / forth[new])
            seen.add(round(back / forth[new], 9))
    assert len(seen) > 1


def test_reversible_exchanges_connect_all_vines():
    reached, pending = set(), [next(every_vine(5, 4))]
    while pending:
        new = {m.trees for m, _ in outcomes(pending.pop()) if m.log_ratio > -math.inf} - reached
        reached, pending = reached | new, pending + list(new)
    assert len(reached) == 480
