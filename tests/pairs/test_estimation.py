"""Fitting, selecting and ranking the families beyond the classic ones."""

from functools import cache

import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.selection.families import resolve_families
from tests.references.differences import central_difference

TRUTHS = {
    "bb1": (0.8, 1.6),
    "bb6": (1.8, 1.5),
    "bb7": (2.0, 1.2),
    "bb8": (4.0, 0.8),
    "tawn": (0.4, 0.9, 3.0),
}


@cache
def peer_draws(name, rotation):
    parameters = np.array(TRUTHS[name])[:, None]
    peer = pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=parameters)
    return peer.sample(1000, seeds=[1])


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.slow
def test_estimates_are_at_least_as_likely_as_the_peers(name, rotation):
    u = peer_draws(name, rotation)
    controls = pv.FitControlsBicop(
        family_set=[getattr(pv.BicopFamily, name)], preselect_families=False
    )
    peer, best = pv.Bicop.from_data(u, controls=controls), jv.rank_families(u, families=name)[0]
    assert best.converged and best.model.rotation == peer.rotation
    assert best.loglik >= peer.loglik(u) - 1e-7
    assert_allclose(best.model.parameters, peer.parameters[:, 0], rtol=0.02)


def test_ranking_agrees_with_selection_and_prints():
    u = jv.Table(peer_draws("tawn", 90), ["x", "y"])
    families = ["independence", "frank", "ali_mikhail_haq", "bb1", "tawn"]
    ranking, selected = jv.rank_families(u, families=families), jv.select(u, families=families)
    assert len(ranking) == 1 + 1 + 4 + 2 + 2
    assert [row.aic for row in ranking] == sorted(row.aic for row in ranking)
    assert_allclose(ranking[0][1:5], [selected.loglik, 3, selected.aic, selected.bic], rtol=1e-12)
    assert ranking[-1].loglik >= 0
    assert "Families for x,y" in str(ranking) and repr(ranking[0].model) in str(ranking)
    assert ranking._repr_html_().count("<tr>") == 2 + 1 + len(ranking)


def test_ranking_follows_its_criterion():
    u = pv.Bicop().sample(1000, seeds=[1])
    first = {
        name: type(jv.rank_families(u, families=["independence", "frank"], criterion=name)[0].model)
        for name in ("loglik", "bic")
    }
    assert first == {"loglik": jv.Frank, "bic": jv.Independence}
    with pytest.raises(ValueError, match="criterion must be"):
        jv.rank_families(u, criterion="AIC")
    with pytest.raises(ValueError, match=r"u must have shape \(rows, 2\)"):
        jv.rank_families(np.hstack([u, u]))


def test_tawn_finds_no_ridges_in_noise():
    """Three parameters beat independence by AIC in 11% of samples, if the likelihood is regular."""
    samples = (pv.Bicop().sample(1000, seeds=[seed]) for seed in range(40))
    assert np.mean([jv.rank_families(u, families="tawn")[0].aic < 0 for u in samples]) < 0.2


def test_groups_are_nested():
    classic, parametric, every = map(resolve_families, ("classic", "parametric", "all"))
    added = [jv.AliMikhailHaq, jv.BB1, jv.BB6, jv.BB7, jv.BB8, jv.Tawn]
    assert parametric == classic + added and every == [*parametric, jv.KernelCopula]


def test_working_scales_have_the_stated_derivatives():
    scale, natural = WorkingScale(list(jv.Tawn.domains.values())), np.array([0.2, 0.9, 1.3])
    x = scale.working(natural)
    assert_allclose(scale.natural(x), natural)
    assert_allclose(np.diag(scale.slope(natural)), central_difference(scale.natural, x), atol=1e-10)
    curvature = central_difference(lambda x: scale.slope(scale.natural(x)), x)
    assert_allclose(scale.hessian(natural, np.ones(3), np.zeros((3, 3))), curvature, atol=1e-10)
