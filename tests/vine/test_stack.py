import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from tests.references.compilations import compilations
from tests.references.peers import peer_vine

KEY = jax.random.key(0)
PAIRS = [
    jv.Frank(-4.0),
    jv.Independence(),
    jv.Tawn(0.4, 0.9, 2.0, rotation=90),
    jv.Clayton(2.0, rotation=270),
]


def vines(seed):
    generator, found = np.random.default_rng(seed), []
    for key, levels in zip(jax.random.split(jax.random.key(seed), 5), (3, 1, 2, 0, 3), strict=True):
        pairs = [[PAIRS[k] for k in generator.integers(4, size=3 - tree)] for tree in range(levels)]
        pairs = [PAIRS[:3], [PAIRS[3]] * 2, [PAIRS[2]]] if not found else pairs
        found.append(jv.VineCopula(jv.VineStructure.random(key, 4), pairs))
    return found


@pytest.mark.parametrize("rows", [50, pytest.param(3, marks=pytest.mark.slow)])
def test_densities_and_draws_are_each_vines_own(rows, both_paths):
    own, u = vines(0), np.random.default_rng(0).uniform(0.02, 0.98, (rows, 4))
    stacked, keys = jv.stack(own), jax.random.split(KEY, 5)
    expected = [np.log(peer_vine(vine).pdf(u)) for vine in own]
    assert_allclose(jax.vmap(lambda vine: vine.log_prob(u))(stacked), expected, atol=1e-8)
    assert_allclose(stacked.log_prob(u), expected, atol=1e-8)
    draws = jax.vmap(lambda vine, key: vine.sample(key, rows))(stacked, keys)
    assert_allclose(draws, [v.sample(k, rows) for v, k in zip(own, keys, strict=True)], atol=1e-9)
    assert_allclose(stacked.sample(KEY, rows), draws)


def test_transforms_gradients_and_one_program_for_all_structures():
    own, u = vines(1), np.random.default_rng(0).uniform(0.02, 0.98, (50, 4))
    stacked = jv.stack(own)
    assert len(stacked) == 5 and "Tawn" in repr(stacked)
    assert_allclose(
        stacked.rosenblatt(u), [peer_vine(vine).rosenblatt(u) for vine in own], atol=1e-8
    )
    assert_allclose(
        stacked.inverse_rosenblatt(u), [v.inverse_rosenblatt(u) for v in own], atol=1e-9
    )
    gradient = eqx.filter_jit(eqx.filter_grad(lambda vines: vines.log_prob(u).sum()))
    for vine, slopes in zip(own, gradient(stacked).parameters, strict=True):
        size = vine.parameters.size
        assert_allclose(slopes, np.pad(vine.scores(u).sum(0), (0, len(slopes) - size)), atol=1e-8)
    other = jv.stack([own[0], *vines(2)[1:4], own[4]][::-1])
    with compilations() as compiled:
        gradient(other)
    assert not compiled


@pytest.mark.slow
def test_grids_pairs_and_vines_without_edges():
    u = jv.Clayton(2.0).sample(KEY, 200)
    pairs = [jv.KernelCopula.from_data(u), jv.Frank(2.0), jv.KernelCopula.from_data(1 - u)]
    assert_allclose(jv.stack(pairs).log_prob(u), [pair.log_prob(u) for pair in pairs], atol=1e-10)
    empty = jv.stack([jv.VineCopula(jv.VineStructure.dvine([0, 1]), [])] * 2)
    assert not empty.log_prob(u).any() and empty.sample(KEY, 3).shape == (2, 3, 2)


def test_bad_arguments():
    named = [
        jv.VineCopula(jv.VineStructure.dvine([0, 1]), [], names)
        for names in (["a", "b"], ["b", "a"])
    ]
    for wrong, message in (
        ([], "at least one"),
        (named[0], "a list of vines"),
        ([jv.Frank(1.0), 2], r"vines\[1\] must be a VineCopula"),
        ([jv.Frank(1.0), vines(0)[0]], r"vines\[1\] has 4"),
        (named, r"same order, \('a', 'b'\)"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            jv.stack(wrong)
