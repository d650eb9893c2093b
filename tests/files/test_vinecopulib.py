"""The peer's side of each comparison is built by its own constructors, not by our JSON."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxvine as jv
from jaxvine.files import vinecopulib
from tests.files.models import PARAMETERS, POINTS, ROTATIONS, member, vine_of

PEER_NAMES = {"independence": "indep", "student_t": "student"}
SHARED = [name for name in PARAMETERS if name != "ali_mikhail_haq"]
SYMMETRIC = ["independence", "gaussian", "student_t", "frank"]
CASES = [(name, r) for name in SHARED for r in (ROTATIONS[:1] if name in SYMMETRIC else ROTATIONS)]


def bicop(name, rotation=0):
    values = np.reshape(PARAMETERS[name], (-1, 1)) if PARAMETERS[name] else np.empty((0, 0))
    family = getattr(pv.BicopFamily, PEER_NAMES.get(name, name))
    return pv.Bicop(family=family, rotation=rotation, parameters=values)


def vinecop(cases, dim, seed, trees=None):
    structure = pv.RVineStructure.sample(dim, seeds=[seed])
    pairs = iter([bicop(*case) for case in cases] * dim**2)
    rows = [[next(pairs) for _ in range(dim - 1 - t)] for t in range(dim - 1)]
    peer = pv.Vinecop.from_structure(structure=structure, pair_copulas=rows)
    if trees is not None:
        peer.truncate(trees)
    return peer


def assert_agree(vine, peer):
    """On the model's own draws: far from them, the peer's `1 - h` loses digits."""
    u = peer.sample(40, seeds=[1])
    assert_allclose(vine.log_prob(u), peer.logpdf(u), rtol=0, atol=1e-8)
    assert_allclose(vine.rosenblatt(u), peer.rosenblatt(u), rtol=0, atol=1e-8)


def assert_pairs_agree(pair, peer):
    """In a vine of three such pairs, the density also depends on both h-functions.

    One compiled program then serves all rotations of a family.
    """
    u, vine = POINTS[:, :3], vine_of(jv.VineStructure.dvine([0, 1, 2]), [pair])
    conditionals = np.column_stack([peer.hfunc2(u[:, :2]), peer.hfunc1(u[:, 1:])])
    expected = np.log(peer.pdf(u[:, :2]) * peer.pdf(u[:, 1:]) * peer.pdf(conditionals))
    assert_allclose(vine.log_prob(u), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name, rotation", CASES)
def test_every_family_and_rotation_both_ways(name, rotation):
    ours, theirs = member(name, rotation), bicop(name, rotation)
    assert jv.from_pyvinecopulib(theirs) == ours
    assert_pairs_agree(ours, theirs)
    assert_pairs_agree(ours, jv.to_pyvinecopulib(ours))


@pytest.mark.parametrize("seed, trees", [(1, None), (2, None), (3, 2)])
def test_vines_both_ways(seed, trees):
    cases = [(name, rotation) for rotation in ROTATIONS for name in ("tawn", "clayton")]
    peer = vinecop(cases[seed:] + cases[:seed], 7, seed, trees)
    vine = jv.from_pyvinecopulib(peer)
    assert vine.structure.truncation_level == (trees or 6)
    assert_array_equal(vine.structure.to_matrix(), peer.matrix)
    assert_agree(vine, peer)
    other = vine_of(
        jv.VineStructure.random(jax.random.key(seed), 7, truncation=trees),
        [member(*case) for case in cases],
    )
    assert_agree(other, jv.to_pyvinecopulib(other))


@given(st.integers(1, 1000), st.integers(2, 9), st.integers(0, 8))
def test_round_trip_keeps_every_digit(seed, dim, trees):
    peer = vinecop(CASES[seed % len(CASES) :] + CASES, dim, seed, trees)
    vine = jv.from_pyvinecopulib(peer)
    vine = vine.with_parameters(vine.parameters * (1 - 1 / (7000 + seed)))
    back = jv.to_pyvinecopulib(vine)
    assert (back.order, back.families, back.rotations) == (
        peer.order,
        peer.families,
        peer.rotations,
    )
    assert jv.from_pyvinecopulib(back) == vine
    assert jv.from_pyvinecopulib(jv.to_pyvinecopulib(vine.structure)) == vine.structure
    assert jv.from_pyvinecopulib(peer.structure) == vine.structure


@pytest.mark.parametrize("size, rotation", [(30, 0), (30, 90), (30, 180), (12, 270)])
def test_tll_grids_both_ways(size, rotation):
    controls = pv.FitControlsBicop(family_set=[pv.BicopFamily.tll], nonparametric_grid_size=size)
    theirs = pv.Bicop.from_data(bicop("tawn", 90).sample(400, seeds=[1]), controls=controls)
    ours = jv.from_pyvinecopulib(theirs)
    turned = jv.KernelCopula(ours.grid, ours.effective_parameters, degree=1, rotation=rotation)
    back = jv.to_pyvinecopulib(turned)
    assert ours.effective_parameters == theirs.npars == back.npars
    assert_pairs_agree(ours, theirs)
    assert_pairs_agree(turned, back)


def test_a_fitted_tll_vine_both_ways():
    u = vinecop([("tawn", 90), ("clayton", 0)], 3, 1).sample(300, seeds=[1])
    peer = pv.Vinecop.from_data(u, controls=pv.FitControlsVinecop(family_set=[pv.BicopFamily.tll]))
    vine = jv.from_pyvinecopulib(peer)
    assert_agree(vine, peer)
    assert_agree(vine, jv.to_pyvinecopulib(vine))


def test_a_vine_without_trees():
    vine = jv.from_pyvinecopulib(pv.Vinecop.from_dimension(3), names=["a", "b", "c"])
    assert (vine.names, vine.edges) == (("a", "b", "c"), ())
    assert_array_equal(jv.to_pyvinecopulib(vine).pdf(POINTS[:, :3]), 1)


@pytest.mark.parametrize(
    "pair",
    [
        *(member(name, rotation) for name in SYMMETRIC for rotation in (90, 180)),
        jv.StudentT(0.3, np.inf),
        jv.Clayton(0.0, rotation=90),
        jv.Frank(0.0),
    ],
    ids=repr,
)
def test_copulas_that_the_peer_spells_differently(pair):
    assert_pairs_agree(pair, jv.to_pyvinecopulib(pair))


def test_files_need_no_peer(tmp_path, monkeypatch):
    peer, theirs, ours = vinecop(CASES, 5, 1), tmp_path / "theirs.json", tmp_path / "ours.json"
    peer.to_file(str(theirs))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pyvinecopulib", None)
        vine = jv.from_pyvinecopulib(theirs)
        assert vine == jv.from_pyvinecopulib(theirs.read_text())
        assert jv.to_pyvinecopulib(vine, ours) is None
        with pytest.raises(ImportError, match="give a path"):
            jv.to_pyvinecopulib(vine)
    assert_array_equal(pv.Vinecop.from_file(str(ours)).pdf(POINTS[:, :5]), peer.pdf(POINTS[:, :5]))


@pytest.mark.parametrize("name", SHARED[1:])
def test_ranges_are_the_peers(name):
    peer = bicop(name)
    bounds = np.hstack([peer.parameters_lower_bounds, peer.parameters_upper_bounds])
    assert_array_equal(vinecopulib._FAMILIES[name][1], bounds)


class Lookalike(jv.Clayton):
    pass


@pytest.mark.parametrize(
    "pair, message",
    [
        (jv.StudentT(0.5, 80.0), "StudentT needs df between 2 and 50, but this one has 80"),
        (jv.Clayton(30.0), "Clayton needs theta between"),
        (member("ali_mikhail_haq"), "no family AliMikhailHaq"),
        (jv.KernelCopula(), "KernelCopula of degree 1, but this one has degree 2"),
        (Lookalike(2.0), "no family Lookalike"),
    ],
)
def test_refusals_name_the_edge(pair, message):
    vine = vine_of(jv.VineStructure.dvine([2, 0, 1]), [jv.Frank(1.0), pair], ["a", "b", "c"])
    with pytest.raises(ValueError, match=f"cannot represent edge a,b: .*{message}"):
        jv.to_pyvinecopulib(vine)


def test_wrong_arguments(tmp_path):
    with pytest.raises(ValueError, match="batch of shape"):
        jv.to_pyvinecopulib(jv.Clayton([1.0, 2.0]))
    with pytest.raises(TypeError, match=r"vine must be .* got Vinecop"):
        jv.to_pyvinecopulib(pv.Vinecop.from_dimension(3))
    with pytest.raises(TypeError, match=r"vinecop must be .* got Clayton"):
        jv.from_pyvinecopulib(jv.Clayton(2.0))
    jv.save(jv.Clayton(2.0), tmp_path / "ours.json")
    with pytest.raises(ValueError, match=r"ours\.json: .*jaxvine\.load"):
        jv.from_pyvinecopulib(tmp_path / "ours.json")


def test_damaged_files_say_where():
    document = json.loads(vinecop([("clayton", 90)], 3, 1).to_json())
    edge = document["pair copulas"]["tree1"]["pc0"]
    for key, value, message in [
        ("fam", "Plackett", "tree1.pc0.fam is 'Plackett'"),
        ("rot", 45, "tree1.pc0 is invalid: .*rotation"),
        ("par", {"data": [-1.0]}, "tree1.pc0 is invalid: .*theta"),
        ("par", {"data": None}, "must hold the 1 parameters"),
    ]:
        document["pair copulas"]["tree1"]["pc0"] = {**edge, key: value}
        with pytest.raises(ValueError, match=message):
            jv.from_pyvinecopulib(json.dumps(document))


def test_discrete_variables_are_not_dropped_silently():
    peer = vinecop([("frank", 0)], 3, 1)
    peer.var_types = ["c", "d", "c"]
    with pytest.warns(UserWarning, match=r"discrete=\['b'\]"):
        jv.from_pyvinecopulib(peer, names=["a", "b", "c"])


@pytest.mark.parametrize("release", ["0.6.6", "0.7.5"])
def test_the_tll_of_an_old_release_gets_uniform_margins(release):
    """That release fitted it to 300 normal rows; its margins are off by about 2%."""
    text = (Path(__file__).parent / "pyvinecopulib" / f"tll-{release}.json").read_text()
    pair, u = jv.from_pyvinecopulib(text), np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))
    assert_allclose(np.exp(pair.log_prob(u)), pv.Bicop.from_json(text).pdf(u), rtol=0.03)
    assert_allclose(pair.cdf(np.column_stack([u[:, 0], np.ones(50)])), u[:, 0])
