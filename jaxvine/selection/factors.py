"""Choosing the links of a factor copula."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxvine.data.frames import UserData
from jaxvine.data.observations import Observations
from jaxvine.data.validation import Missing, observe
from jaxvine.engine import edgewise
from jaxvine.engine.factor_guide import Guide
from jaxvine.engine.links import Link, LinkForm
from jaxvine.fitting.factor import FactorEstimator, FactorLikelihood, guide_for, unidentified
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.models.factor import FactorCopula, Groups, factors_of, read_groups
from jaxvine.numerics.newton import Derivatives
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.pairs.independence import INDEPENDENCE, Independence
from jaxvine.pairs.tau_gradient import taus_of
from jaxvine.reporting import progress_bar, warn
from jaxvine.selection.criteria import Criterion
from jaxvine.selection.edge_selection import PairRules
from jaxvine.selection.families import Families, resolve_families
from jaxvine.selection.link_likelihood import LinkLikelihood
from jaxvine.selection.pair_selection import Candidate, fit_candidates
from jaxvine.selection.tree_selection import score_covariance

_MOST_ROUNDS = 8
_LEAST_GAIN = 0.1
"""A round is the last if it gains less than this in penalised log-likelihood."""
_SHORT_STEP = 0.5
"""Over so many standard errors, and a tenth of each parameter, a likelihood is its parabola."""
_BATCHES = 8
"""In a round, the factors' posterior is brought up to date this often for each level of links."""


@placed
def select_factors(
    u: UserData,
    factors: Literal[1, 2] | None = None,
    *,
    groups: UserData = None,
    families: Families = "classic",
    criterion: Literal["loglik", "aic", "bic"] = "aic",
    rotations: bool = True,
    weights: UserData = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> FitResult:
    """Select the family of each link of a `FactorCopula`, and estimate them all.

    The search starts from classical factor analysis of the normal scores. Each link in turn takes
    the family with the best criterion, in the likelihood of the whole model with the other links
    held. All parameters then move together, and that is repeated while the criterion improves.
    Where the data could not tell two parameters apart, one is frozen, and a note says so.
    For the models, see Kadhem and Nikoloulopoulos (2019) and, with groups,
    Kadhem and Nikoloulopoulos (2021).

    Args:
        u: Copula data in (0, 1), one row per observation. For ordinal columns, make them with
            `pseudo_observations(x, discrete=...)`.
        factors: The number of factors of each variable, 1 or 2. By default 1, and 2 with `groups`.
        groups: For the bi-factor copula, the columns of each group, in a list or a dict; or a
            label for each column.
        families: The candidates, as for `select`; a kernel estimate cannot be one.
        criterion: What compares them.
        rotations: Whether to try rotated families.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: Incomplete rows are an error, unless this is `"drop"`.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A `FitResult`, whose `model` is a `FactorCopula` at the joint maximum of the likelihood.

    Examples:
        >>> from jaxvine import Clayton
        >>> u = FactorCopula([Clayton(2.0)] * 5).sample(jax.random.key(0), 500)
        >>> links = select_factors(u, families=["clayton", "frank"]).model.links
        >>> {type(link).__name__ for link in links}
        {'Clayton'}
    """
    if factors not in (None, 1, 2) or (factors == 1 and groups is not None):
        raise ValueError(
            f"factors must be 1 or 2, and with groups it is 2; got {factors!r}. For more factors, "
            "give each group of columns its own with groups."
        )
    if criterion not in ("loglik", "aic", "bic"):
        raise ValueError(f"criterion must be 'loglik', 'aic' or 'bic'; got {criterion!r}.")
    candidates = resolve_families(families)
    for family in candidates:
        if not family.domains and family is not Independence:
            raise ValueError(
                f"families has {family.__name__}, which has no parameters. A link to a latent "
                "factor needs a parametric family: use 'classic' or 'parametric'."
            )
    data = observe(u, "u", weights=weights, missing=missing)
    dim, has_second = data.values.shape[1], factors == 2 or groups is not None
    if dim < (least := 5 if has_second else 3):
        raise ValueError(
            f"u has {dim} columns, and it takes {least} to identify {1 + has_second} factor(s) of "
            "each. Fit a vine with jaxvine.select."
        )
    members = read_groups(groups, dim, data.names) if has_second else None
    rules = PairRules({0: candidates}, Criterion(criterion, data.count), rotations)
    with jax.enable_x64(), np.errstate(all="ignore"):
        with progress_bar("Choosing links", None, "round", progress) as bar:
            model = _best_links(_gaussian_starts(data, members), data, rules, bar.update)
        fixed, estimator = _held(model), FactorEstimator(progress=progress)
        estimate = estimator.finished(model, data, fixed)
    notes = tuple(dict.fromkeys(rules.notes))
    if notes:
        warn(notes[0] + " See the result's notes." * bool(notes[1:]))
    if held := [model.parameter_names[k] for k in np.flatnonzero(fixed)]:
        notes += (f"Frozen, since other links can make up for any change: {', '.join(held)}.",)
    return fit_result(estimator, estimate, data, notes)


def _held(model: FactorCopula) -> np.ndarray:
    """The parameters to freeze: the first of each link that is `unidentified`."""
    fixed, spans = np.zeros(len(model.parameters), bool), model.submodel_spans
    fixed[[spans[k].start for k in unidentified(model)]] = True
    return fixed


def _gaussian_starts(data: Observations, groups: Groups | None) -> Iterator[FactorCopula]:
    """Models of Gaussian links, from the loadings `(a, b)` of the normal scores.

    A first link has the correlation `a`, and a second the partial one, `b / sqrt(1 - a^2)`. Two
    common factors can be rotated at will, but other families fit only some rotations well. So there
    are three starts: the principal axes, and the varimax axes in both orders. With each variable as
    a point `a + i b`, their angles have closed forms.
    """
    covariance, dim = score_covariance(data), data.values.shape[1]
    loadings = _loadings(covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)), groups or ())
    turned = [loadings]
    if groups and len(groups[0]) == dim:
        points = loadings @ [1, 1j]
        principal = np.angle(np.sum(points**2)) / 2
        varimax = np.angle(np.sum(points**4) - np.sum(points**2) ** 2 / dim) / 4
        angles = np.array([principal, varimax, varimax + np.pi / 2])
        turned = [np.column_stack([z.real, z.imag]) for z in np.outer(np.exp(-1j * angles), points)]
    for each in turned:
        each = each * np.where(each.sum(0) < 0, -1, 1)
        partial = each[:, 1:].sum(1) / np.sqrt(1 - each[:, 0] ** 2)
        first, second = np.clip([each[:, 0], partial], -0.99, 0.99)
        grouped = {j for group in groups or () for j in group}
        links = [Gaussian(rho) for rho in first]
        own = [Gaussian(rho) if j in grouped else Independence() for j, rho in enumerate(second)]
        yield FactorCopula(links, own if groups else None, groups=groups).with_names(data.names)


def _loadings(correlation: np.ndarray, groups: Groups) -> np.ndarray:
    """Gaussian maximum likelihood by EM, from principal components.

    The model is `z = L f + e`, with a common factor and one for each group in `f`. The E step gives
    `cross = E[z f']` and `moments = E[f f']`. The M step regresses each variable on the factors
    that it has, which `patterns` lists, and leaves the rest of its variance as its `uniqueness`.
    """
    dim = len(correlation)
    loadings = np.zeros((dim, 1 + len(groups)))
    patterns: dict[tuple[int, ...], set[int]] = {(0,): set(range(dim))}
    for k, group in enumerate([range(dim), *groups]):
        rest = (correlation - loadings @ loadings.T)[np.ix_(group, group)]
        values, vectors = np.linalg.eigh(rest)
        loadings[list(group), k] = 0.8 * vectors[:, -1] * np.sqrt(values[-1])
        if k:
            patterns[0, k] = set(group)
            patterns[(0,)] -= set(group)
    uniqueness = 1 - np.sum(loadings**2, 1)
    for _ in range(300):
        weighted = loadings / uniqueness[:, None]
        spread = np.linalg.inv(np.eye(1 + len(groups)) + loadings.T @ weighted)
        cross = correlation @ weighted @ spread
        moments = spread + spread @ weighted.T @ cross
        for used, members in patterns.items():
            entries = np.ix_(sorted(members), used)
            loadings[entries] = np.linalg.solve(moments[np.ix_(used, used)], cross[entries].T).T
        uniqueness = np.maximum(1 - np.sum(loadings * cross, 1), 0.01)
    return loadings / np.sqrt(np.sum(loadings**2, 1) + uniqueness)[:, None]


class _LinkBatch:
    """The likelihoods of some links, in which link `k` reads a variable `2 k` and a factor."""

    def __init__(self, blocks: Sequence[Sequence[LinkLikelihood]], weights: np.ndarray) -> None:
        self.blocks, self.weights = blocks, weights
        forms = (LinkForm(INDEPENDENCE, True, block[0].link.form.ends) for block in blocks)
        idle = (Link(form, np.ones(2), ()) for form in forms)
        self.of_independence = [self._total(k, link)[0] for k, link in enumerate(idle)]

    def _total(self, k: int, link: Link) -> list[np.ndarray]:
        parts = (block.derivatives(link, self.weights) for block in self.blocks[k])
        return [functools.reduce(np.add, part) for part in zip(*parts, strict=True)]

    def likelihood(self, *groups: edgewise.Edges) -> Callable[..., Derivatives]:
        """As `edgewise.likelihood`: that of independence is 0."""
        edges = [(e.kind, e.reads[k], e.signs[k]) for e in groups for k in range(len(e.reads))]

        latest: dict[int, tuple[np.ndarray, ...]] = {}

        def one(member: int, theta: np.ndarray) -> tuple[np.ndarray, ...]:
            if member in latest:
                before, value, gradient, hessian = latest[member]
                change = hessian @ (step := theta - before)
                if 0 <= -step @ change < _SHORT_STEP**2 and (abs(step) <= abs(before) / 10).all():
                    return value + step @ (gradient + change / 2), gradient + change, hessian
            latest[member] = theta.copy(), *evaluated(member, theta)
            return latest[member][1:]

        def evaluated(member: int, theta: np.ndarray) -> tuple[np.ndarray, ...]:
            kind, reads, signs = edges[member]
            k, side = divmod(int(reads[0]), 2)
            form = LinkForm.of(kind, side, self.blocks[k][0].link.form.ends)
            value, *others = self._total(k, Link(form, np.r_[signs[[side, 1 - side]], theta], ()))
            return value - self.of_independence[k], *others

        return lambda *tried: tuple(map(np.array, zip(*map(one, *tried), strict=True)))

    def best(self, tau: np.ndarray, labels: Sequence[str], rules: PairRules) -> list[Candidate]:
        """The best fit for each link, which now has Kendall's `tau`."""
        slots, weights = np.arange(2 * len(tau)).reshape(-1, 2), self.weights
        if (idle := tau == 0).any():  # the sign decides which rotations are tried
            fits = fit_candidates([Gaussian], slots[idle], tau[idle], self, weights, False)
            tau[idle] = [2 / np.pi * np.arcsin(fit.theta[0]) for (fit,) in fits]
        price = functools.partial(rules.criterion.price, tree=0)
        fits = fit_candidates(rules.families[0], slots, tau, self, weights, rules.rotations, price)
        pairs = zip(fits, labels, strict=True)
        return [rules.criterion.best(own, 0, label, rules.notes) for own, label in pairs]


class _Round(NamedTuple):
    """A model after a round, its criterion, and the likelihood and guide that hold its nodes."""

    model: FactorCopula
    score: float
    likelihood: FactorLikelihood
    guide: Guide


def _best_links(
    starts: Iterable[FactorCopula], data: Observations, rules: PairRules, tick: Callable[[], object]
) -> FactorCopula:
    """Coordinate ascent of the criterion over the links' families, on few nodes."""

    def after_round(model: FactorCopula, likelihood: FactorLikelihood, guide: Guide) -> _Round:
        model = _with_new_links(model, likelihood, rules)
        tick()
        likelihood = FactorLikelihood(model, data, _held(model), guide)
        found = FactorEstimator().roughly(likelihood)
        score = found.loglik - rules.criterion.price_per_parameter * np.sum(~found.fixed)
        return _Round(found.model, score, likelihood, guide)

    def first_round(model: FactorCopula) -> _Round:
        guide = guide_for(model, data)
        return after_round(model, FactorLikelihood(model, data, _held(model), guide), guide)

    best = max(map(first_round, starts), key=attrgetter("score"))
    for _ in range(_MOST_ROUNDS):
        found = after_round(best.model, best.likelihood, best.guide)
        if found.score < best.score + _LEAST_GAIN:
            return max(best, found, key=attrgetter("score")).model
        best = found
    return best.model


def _with_new_links(
    model: FactorCopula, likelihood: FactorLikelihood, rules: PairRules
) -> FactorCopula:
    data, ends = likelihood.data, likelihood.ends
    links, blocks = likelihood.posteriors(np.asarray(model.parameters))
    grouped = [j for group in model.groups or () for j in group]
    for field, variables in (("links", range(model.dim)), ("second", grouped)):
        for batch in filter(len, np.array_split(variables, _BATCHES)):
            pairs = list(getattr(model, field))
            likelihoods = [
                [LinkLikelihood(links, block, ends, j, field == "second") for block in blocks]
                for j in batch
            ]
            tau = taus_of([pairs[j] for j in batch])
            labels = [f"{data.names[j] if data.names else j},factor" for j in batch]
            chosen = _LinkBatch(likelihoods, data.weights).best(tau, labels, rules)
            for j, fit in zip(batch, chosen, strict=True):
                pairs[j] = fit.pair
            model = model.with_fields(**{field: tuple(pairs)})
            old, links = links, factors_of(model, data.discrete)
            blocks = [block.after_change(old, links, set(batch), ends) for block in blocks]
    return model
