"""The intervals and tests, each applied to one sample in which its null hypothesis is true.

An interval gives whether it covers each parameter, and a test whether it rejects. A bootstrap
gets only a few repetitions in each sample, and those of all samples are pooled: the warp-speed
bootstrap. A method gives `None` where it does not apply.
"""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

import jaxvine as jv
from benchmarks.calibration.kinds import censored_middle
from jaxvine import diagnostics
from jaxvine.fitting.likelihood import working_scale

LEVEL = 0.05
CHAIN = jv.VineStructure.dvine([0, 1, 2])
VINE = jv.VineCopula(CHAIN, [[jv.Gumbel(1.8), jv.Clayton(1.5)], [jv.Frank(2.0)]])
PAIR = jv.Clayton(1.5)
MIRRORS = 0, 270
"""The rotations of a pair and of its mirror image, which fit a symmetric truth equally well."""
RIVALS = {
    "crossed Gumbels": [jv.Tawn(0.4, 0.4, 4.0, rotation=angle) for angle in MIRRORS],
    "crossed Claytons": [jv.Clayton(3.0, rotation=angle) for angle in MIRRORS],
}
"""For each truth, two models. Only `theta` is fitted, and the Claytons' is then close to 0."""
TRUTHS = {
    "vine": VINE,
    "pair": PAIR,
    "independent": jv.Independence(),
    "no last edge": VINE.truncate(1),
    "crossed Claytons": jv.Mixture(RIVALS["crossed Claytons"]),
    "crossed Gumbels": jv.Mixture([jv.Gumbel(3.0, rotation=angle) for angle in MIRRORS]),
}


class Trial:
    """One repetition: a sample of one kind from each truth, and the fits that methods share."""

    def __init__(self, kind, seed):
        self.kind, self.seed, self.key = kind, seed, jax.random.key(seed)
        self._samples, self._fits = {}, {}
        # Most methods need only a pair, which is far quicker; but a pair has no middle.
        self.smallest = "vine" if kind is censored_middle else "pair"

    def seen(self, truth):
        if truth not in self._samples:
            generator = np.random.default_rng([self.seed, list(TRUTHS).index(truth)])
            self._samples[truth] = self.kind(TRUTHS[truth], generator)
        return self._samples[truth]

    def fit(self, truth, model=None, method="mle", frozen=None):
        model, seen = model or TRUTHS[truth], self.seen(truth)
        if (key := (truth, id(model), method, frozen)) not in self._fits:
            options = {"method": method, "frozen": frozen, "key": self.key} | seen.options
            self._fits[key] = model, jv.fit(model, seen.u, **options)
        return self._fits[key][1]

    @cached_property
    def goodness(self):
        return diagnostics.goodness_of_fit(self.key, self.fit(self.smallest), repetitions=2)


class Spread(NamedTuple):
    """An estimate's error and its bootstrap variance, on the scale of its intervals."""

    error: np.ndarray
    variance: np.ndarray


class Replicated(NamedTuple):
    """A statistic and its bootstrap replicates."""

    statistic: float
    replicates: list
    two_sided: bool = False


def rate(outcomes):
    """How often the intervals cover, for each parameter, or how often the test rejects."""
    if isinstance(outcomes[0], Spread):
        errors, variances = np.swapaxes(outcomes, 0, 1)
        return np.mean(np.abs(errors) <= ndtri(1 - LEVEL / 2) * np.nanmean(variances, 0) ** 0.5, 0)
    if isinstance(outcomes[0], Replicated):
        observed = np.array([own.statistic for own in outcomes])
        pooled = np.concatenate([own.replicates for own in outcomes])
        if outcomes[0].two_sided:
            low, high = np.quantile(pooled, [LEVEL / 2, 1 - LEVEL / 2])
            return np.mean((observed < low) | (observed > high))
        return np.mean(observed > np.quantile(pooled, 1 - LEVEL))
    return np.mean(outcomes, 0)


def covers(limits, truth):
    """A missing interval counts as a miss."""
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])


# Intervals.


def of_vine(method, trial):
    return covers(trial.fit("vine", method=method).confidence_intervals(), VINE.parameters)


def of_function(trial):
    def tail(vine):
        return vine.pairs[0][0].tail_dependence()[1]

    found = trial.fit("vine").delta_method(tail, bounds=(0, 1))
    return covers(np.array([found.lower, found.upper]), tail(VINE))


def of_bootstrap(method, kind, trial):
    result, truth = trial.fit(trial.smallest, method=method), TRUTHS[trial.smallest]
    scale, estimate = working_scale(truth), np.asarray(result.model.parameters)
    errors = result.std_errors(kind, repetitions=2, seed=trial.seed) / scale.slope(estimate)
    return Spread(scale.working(estimate) - scale.working(np.asarray(truth.parameters)), errors**2)


def of_table(method, trial):
    seen = trial.seen(trial.smallest)
    if seen.joint is None:
        return None
    result = jv.fit(seen.joint, seen.x, method=method, key=trial.key, **seen.options, **seen.flags)
    return covers(result.confidence_intervals(), seen.joint.parameters)


def of_margin(trial):
    seen = trial.seen("pair")
    if seen.joint is None or trial.smallest == "vine":
        return None
    options = {"weights": seen.options.get("weights"), "missing": "drop"} | seen.flags
    truth = seen.joint.margins[0]
    return covers(jv.fit(truth, seen.x[:, 0], **options).confidence_intervals(), truth.parameters)


def of_posterior(method, trial):
    seen, truth = trial.seen(trial.smallest), TRUTHS[trial.smallest]
    lengths = {"chains": 1, "draws": 2000 if method == "metropolis" else 1000}
    lengths |= {} if method == "svi" else {"warmup": 100}
    posterior = jv.bayes.sample_posterior(
        trial.key, truth, seen.u, method=method, **lengths, **seen.options
    )
    return covers(
        np.quantile(posterior.parameters[0], [LEVEL / 2, 1 - LEVEL / 2], 0).T, truth.parameters
    )


# Tests.


def independence(method, trial):
    seen = trial.seen("independent")
    if "weights" in seen.options or trial.smallest == "vine":
        return None
    return diagnostics.independence_test(seen.u, method=method, missing="drop").p_value < LEVEL


def mutual_independence(trial):
    seen, options = trial.seen("independent"), {"repetitions": 19, "missing": "drop"}
    if "weights" in seen.options or trial.smallest == "vine":
        return None
    return diagnostics.mutual_independence_test(trial.key, seen.u, **options).p_value <= LEVEL


def pruning(trial):
    seen = trial.seen("no last edge")
    families = {0: ["gumbel", "clayton"], 1: ["frank"]}
    options = {"criterion": "loglik", "independence_level": LEVEL, "rotations": False}
    vine = jv.select(seen.u, structure=CHAIN, families=families, **options, **seen.options).model
    return isinstance(vine.pairs[-1][0], jv.Frank)


def ratio(method, trial):
    held = trial.fit("vine", method=method, frozen="theta[1,2]")
    return diagnostics.likelihood_ratio_test(held, trial.fit("vine", method=method)).p_value < LEVEL


def ratio_on_a_bound(trial):
    if trial.smallest == "vine":
        return None
    fits = trial.fit("pair"), trial.fit("pair", jv.BB1(1.5, 1.1))
    return diagnostics.likelihood_ratio_test(*fits).p_value < LEVEL


def ratio_by_bootstrap(trial):
    fits = trial.fit(trial.smallest, frozen="theta"), trial.fit(trial.smallest)
    test = diagnostics.likelihood_ratio_test(*fits, key=trial.key, repetitions=2)
    return Replicated(test.statistic, test.replicates)


def not_nested(test, truth, trial):
    if trial.smallest == "vine":
        return None
    frozen = tuple(name for name in RIVALS[truth][0].parameter_names if name != "theta") or None
    fits = [trial.fit(truth, rival, frozen=frozen) for rival in RIVALS[truth]]
    return test(*fits, trial.seen(truth).u).p_value < LEVEL


def simplifying(trial):
    return diagnostics.simplifying_test(trial.fit("vine", method="sequential")).p_value < LEVEL


def goodness(name, trial):
    test = trial.goodness[name]
    return Replicated(test.statistic, test.replicates, name == "information_ratio")


INTERVALS = {
    '`fit`, `"mle"`': partial(of_vine, "mle"),
    '`fit`, `"sequential"`': partial(of_vine, "sequential"),
    "`delta_method`": of_function,
    '`fit`, `"itau"`': partial(of_bootstrap, "itau", "auto"),
    '`fit`, `"irho"`': partial(of_bootstrap, "irho", "auto"),
    "Nonparametric bootstrap": partial(of_bootstrap, "mle", "nonparametric_bootstrap"),
    "Parametric bootstrap": partial(of_bootstrap, "mle", "parametric_bootstrap"),
    "A margin alone": of_margin,
    **{f'With margins, `"{name}"`': partial(of_table, name) for name in ("ranks", "ifm", "mle")},
}
POSTERIORS = {
    f'Posterior, `"{name}"`': partial(of_posterior, name) for name in ("nuts", "svi", "metropolis")
}
TESTS = {
    **{
        f'Independence, `"{name}"`': partial(independence, name)
        for name in ("tau", "hoeffding", "cramer_von_mises", "xi")
    },
    "Mutual independence": mutual_independence,
    "`independence_level`, second tree": pruning,
    'Likelihood ratio, `"mle"`': partial(ratio, "mle"),
    'Likelihood ratio, `"sequential"`': partial(ratio, "sequential"),
    "Likelihood ratio, on a bound": ratio_on_a_bound,
    "Likelihood ratio, bootstrap": ratio_by_bootstrap,
    **{
        name + remark: partial(not_nested, test, truth)
        for name, test in (("Vuong", diagnostics.vuong_test), ("Clarke", diagnostics.clarke_test))
        for remark, truth in (("", "crossed Gumbels"), (", near independence", "crossed Claytons"))
    },
    "Simplifying assumption": simplifying,
    **{
        f'Goodness of fit, `"{name}"`': partial(goodness, name)
        for name in ("white", "information_ratio", "rosenblatt", "empirical_copula", "kendall")
    },
}
METHODS = INTERVALS | POSTERIORS | TESTS
