"""Every model against every capability. Each pair works, or is refused with its reason."""

import numpy as np
import pytest

import jaxvine as jv
from tests.core import capabilities
from tests.core.cases import MODELS, case

MARGINS = "margin", "gev", "conditional_margin", "garch"
SERIES = (
    "garch",
    "time_varying",
    "stochastic",
    "regimes",
    "serial",
    "garch_time_varying",
    "garch_regimes",
    "own_series",
)
WITH_COVARIATES = (
    "conditional",
    "joint_conditional",
    "conditional_margin",
    "joint_conditional_margin",
)
NO_COPULAS = (
    *MARGINS,
    "joint",
    "joint_conditional",
    "joint_conditional_margin",
    "garch_time_varying",
    "garch_regimes",
    "own_series",
    "mixture_of_joints",
)
NOT_ONE_VINE = (
    *("regimes", "garch_regimes", "own", "own_blend", "own_series"),
    *("mixture", "mixture_of_joints", "mixture_of_own"),
    *("factor", "archimedean", "belief_net"),
)


REFUSALS = {
    capabilities.resampling: dict.fromkeys(SERIES, "would shuffle a time series"),
    capabilities.numpyro_distribution: dict.fromkeys(
        WITH_COVARIATES, "no distribution without covariates"
    ),
    capabilities.measures: dict.fromkeys(MARGINS, "margin has no dependence"),
    capabilities.mutual_information: dict.fromkeys(MARGINS, "margin has no dependence")
    | dict.fromkeys(("own_series", "mixture_of_joints"), "does not state its margins"),
    capabilities.scatter_plot: dict.fromkeys(MARGINS, "margin has no dependence"),
    capabilities.plot_of_trees: dict.fromkeys(MARGINS, "margin has no dependence")
    | dict.fromkeys(NOT_ONE_VINE, "must be built on one vine"),
    capabilities.margins: dict.fromkeys(NO_COPULAS, "another model of copula data")
    | {"grouped": "needs an Ordinal margin"},
}


@pytest.mark.filterwarnings(capabilities.TOLERATED)
@pytest.mark.parametrize("capability", capabilities.CAPABILITIES)
@pytest.mark.parametrize("name", MODELS)
def test_contract(name, capability, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if reason := REFUSALS.get(capability, {}).get(name):
        with pytest.raises((TypeError, ValueError), match=reason):
            capability(case(name))
    else:
        capability(case(name))


@pytest.mark.parametrize("name", dict.fromkeys(MARGINS + SERIES + WITH_COVARIATES))
def test_only_one_law_of_several_variables_can_be_conditioned(name):
    model, reason = MODELS[name], "is not one|depends on (the past|covariates)"
    calls = [
        lambda: model.probability({0: 0.5}),
        lambda: model.sample_conditional(capabilities.KEY, {0: 0.5}),
        lambda: model.impute(capabilities.KEY, np.full(model.dim, np.nan)),
    ]
    for call in calls:
        with pytest.raises((TypeError, ValueError), match=reason):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("capability", capabilities.CONDITIONING)
@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in MARGINS + SERIES + WITH_COVARIATES]
)
def test_conditioning(name, capability):
    capability(case(name))


@pytest.mark.slow
@pytest.mark.parametrize("capability", capabilities.CONDITIONING)
@pytest.mark.parametrize("name", ["regimes", "serial"])
def test_conditioning_of_a_forecast(name, capability):
    capability(case(name).forecast)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in SERIES + WITH_COVARIATES + NO_COPULAS]
)
def test_every_copula_can_be_fitted_to_incomplete_rows(name):
    capabilities.fit_to_gaps(case(name))


def test_every_public_model_is_in_the_table():
    spaces = jv, jv.ml, jv.dynamics
    public = {getattr(space, name) for space in spaces for name in space.__all__}
    models = {c for c in public if isinstance(c, type) and issubclass(c, jv.AbstractModel)}
    others = {c for c in models if not issubclass(c, jv.AbstractPairCopula)} - {jv.AbstractModel}
    assert others <= set(map(type, MODELS.values()))
