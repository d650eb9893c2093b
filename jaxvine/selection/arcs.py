"""Pruning the arcs of a belief net, and choosing their families."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxvine.data.frames import UserData
from jaxvine.data.observations import Observations
from jaxvine.data.validation import Missing, require_missing
from jaxvine.fitting.belief_net import Arcs, BeliefNetEstimator, FitArc, fit_arc, fit_arcs_in_turn
from jaxvine.fitting.estimator import FitInput
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.models.belief_net.conditionals import Conditionals, NeedsIntegral
from jaxvine.models.belief_net.model import BeliefNet, graph_of, with_arcs
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.independence import Independence
from jaxvine.reporting import progress_bar
from jaxvine.selection.criteria import Criterion
from jaxvine.selection.families import Families, resolve_families
from jaxvine.selection.select import select


@placed
def prune_arcs(
    net: BeliefNet,
    u: UserData,
    *,
    criterion: Literal["aic", "bic"] = "bic",
    families: Families | None = None,
    weights: UserData = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> FitResult:
    """Remove the arcs of a `BeliefNet` that the data do not support, and fit what is left.

    Each variable in turn loses parents, weakest first, for as long as that improves the criterion
    once its other arcs are fitted again. With Gaussian arcs the log-likelihood is `-n/2 log det R`,
    so this is like the pruning by the determinant in Czado (2010, section 5). No arc is added or
    reversed. One whose removal would call for an integral elsewhere becomes `Independence()`.

    Args:
        net: The net with all arcs that may exist. For a complete one, list the columns with causes
            first, and take `BeliefNet(itertools.combinations(columns, 2))`.
        u: Copula data in (0, 1), one row per observation.
        criterion: What judges an arc. With `"aic"`, about one in six needless arcs stays.
        families: If given, a second pass gives each remaining arc the best of these, as `select`
            does, and prunes again. A variable keeps its families, with a note, if new ones would
            call for an integral.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: Incomplete rows are an error, unless this is `"drop"`.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A `FitResult`, whose `model` is the pruned `BeliefNet` at the joint maximum of the
        likelihood.

    Examples:
        >>> u = BeliefNet({(0, 1): 0.6, (1, 2): 0.6}).sample(jax.random.key(0), 500)
        >>> prune_arcs(BeliefNet([(0, 1), (0, 2), (1, 2)]), u).model.arcs
        ((0, 1), (1, 2))
    """
    if getattr(net, "estimator_name", None) != "belief_net":
        raise TypeError(f"net must be a BeliefNet, before the data u; got {type(net).__name__}.")
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic'; got {criterion!r}.")
    candidates = None if families is None else resolve_families(families)
    estimator, notes = BeliefNetEstimator(progress=progress), list[str]()

    def choose(_pair: AbstractPairCopula, rows: Observations) -> AbstractPairCopula:
        found = select(rows, families=candidates or (), criterion=criterion, progress=False)
        return found.model.pairs[0][0]

    require_missing(missing)
    with jax.enable_x64():
        net, data = estimator.read(net, FitInput(u, weights, missing, argument="u"))
        price, order = Criterion(criterion, data.count).price_per_parameter, graph_of(net).order
        with progress_bar("Pruning arcs", net.dim, "variable", progress) as bar:
            for child in order:
                net = _Child(net, child, data, price).pruned()
                bar.update()
        for child in order if candidates else ():
            own = _Child(net, child, data, price)
            try:
                net = own.pruned(choose)
            except NeedsIntegral as error:
                net, name = own.fitted(own.arcs).net, graph_of(net).label(child)
                notes.append(f"The arcs into {name} keep their families. With others: {error}")
        # Descendants go first, as it is their arcs that may need an idle one.
        for child in reversed(order):
            net = _Child(net, child, data, price).without_idle_arcs()
        estimate = estimator(net, data, np.zeros(len(net.parameters), bool))
    return fit_result(estimator, estimate, data, tuple(notes))


class _Fit(NamedTuple):
    """One variable's arcs, the net that has them, and their share of the criterion."""

    arcs: Arcs
    net: BeliefNet
    score: float


class _Child:
    """The arcs into one variable. They have no effect on the conditional cdfs of its parents."""

    def __init__(self, net: BeliefNet, child: int, data: Observations, price: float) -> None:
        self.net, self.child, self.data, self.price = net, child, data, price
        self.arcs = [(net.arcs[k][0], net.pairs[k]) for k in graph_of(net).incoming[child]]
        self.known = Conditionals(graph_of(net), net.pairs, data.logits)

    def fitted(self, arcs: Arcs, fit: FitArc = fit_arc) -> _Fit:
        """These arcs, each fitted given those before it; or `NeedsIntegral`."""
        found, loglik = fit_arcs_in_turn(self.child, arcs, [fit] * len(arcs), self.known, self.data)
        score = loglik - self.price * sum(pair.n_parameters for _, pair in found)
        new, listed = dict(found), []
        for (parent, child), pair in zip(self.net.arcs, self.net.pairs, strict=True):
            if child != self.child or parent in new:
                listed.append((parent, child, new[parent] if child == self.child else pair))
        return _Fit(found, with_arcs(self.net, listed), score)

    def _weakest_first(self, arcs: Arcs) -> list[int]:
        """The arcs, ordered by the partial correlation of normal scores given all other parents."""
        scores = self.known.scores[[*(parent for parent, _ in arcs), self.child]]
        precision = np.linalg.pinv(np.atleast_2d(np.cov(scores, aweights=self.data.weights)))
        # The squared partial correlations, but for the child's precision, which all of them share.
        order = np.argsort(precision[-1, :-1] ** 2 / np.diag(precision)[:-1])
        return [k for k in order if not arcs[k][1].is_independence]

    def _without(self, arcs: Arcs, k: int, fit: FitArc = fit_arc) -> Iterator[_Fit]:
        """The fit without one arc, or else with independence on it, if either can be had."""
        for rest in ([], [(arcs[k][0], Independence())]):
            try:
                yield self.fitted([*arcs[:k], *rest, *arcs[k + 1 :]], fit)
                return
            except NeedsIntegral:
                continue

    def pruned(self, fit: FitArc = fit_arc) -> BeliefNet:
        """The net after backward elimination of this variable's arcs."""
        best = self.fitted(self.arcs, fit)
        while True:
            order = self._weakest_first(best.arcs)
            tried = (found for k in order for found in self._without(best.arcs, k, fit))
            better = next((found for found in tried if found.score > best.score), None)
            if better is None:
                return best.net
            best = better

    def without_idle_arcs(self) -> BeliefNet:
        """Remove arcs of independence that nothing needs any more."""
        if not any(pair.is_independence for _, pair in self.arcs):
            return self.net
        best = self.fitted(self.arcs)
        for k in reversed(range(len(self.arcs))):
            if best.arcs[k][1].is_independence:
                fits = (x for x in self._without(best.arcs, k) if x.score > best.score - 1e-6)
                best = next(fits, best)
        return best.net
