"""EM in which each component's structure and families are chosen anew at every step.

That step is no exact maximisation, so EM only searches. Newton's method then finds the maximum for
what was chosen, and the two take turns while the criterion improves.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.joint.likelihood import copula_data
from jaxvine.fitting.mixture.estimator import MixtureEstimator, component_weights
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.reporting import show_step
from jaxvine.selection.constraints import Options
from jaxvine.selection.families import families_by_tree
from jaxvine.selection.select import selected_vine

if TYPE_CHECKING:
    from tqdm import tqdm

ChooseComponent = Callable[[np.ndarray], Estimate]
"""Selects a component, given each row's weight times its membership."""
Place = tuple[int, int]
"""A component, and an edge of its first tree."""

_EM_STEPS = 15
_ROUNDS = 5
"""The most times that a maximum is left for other structures or families."""
_FINALISTS = 2
"""Starts are taken on from EM to Newton's method until this many have sound maxima."""
_RUNNERS_UP = 3
"""This many swaps of a family that gain nothing at once are still tried with a maximisation."""
_FEW_PARAMETERS = 20
"""With more parameters, runners-up are not worth a maximisation each."""
_WORTHWHILE = 1.0
"""EM stops when the criterion falls by less."""
_IN_REACH = 20.0
"""A start that EM leaves further behind the best is pursued only if those before it fail."""


@dataclasses.dataclass(frozen=True)
class MixtureSearch:
    """The search for the best mixture of some rows. Use it under `jax.enable_x64()`.

    The `options` of `select` include the criterion, which is `"aic"` or `"bic"`.
    """

    estimator: MixtureEstimator
    data: Observations
    choose: ChooseComponent
    options: Options
    bar: "tqdm"

    def score(self, estimate: Estimate) -> float:
        """The criterion; lower is better."""
        price = 2 if self.options["criterion"] == "aic" else math.log(self.data.count)
        size = np.sum(~estimate.fixed) + estimate.model.nonparametric_df()
        return float(price * size - 2 * estimate.loglik)

    def rank(self, estimate: Estimate) -> tuple[bool, float]:
        """A key by which any sound estimate comes before all that have failed."""
        return bool(estimate.failures), self.score(estimate)

    def best(self, starts: Iterable[np.ndarray]) -> Estimate:
        """The best maximum from these first memberships."""
        runs, errors, found = [], [], list[Estimate]()
        for memberships in starts:
            try:
                runs.append(self._em_steps(memberships))
            except (ValueError, FloatingPointError) as error:  # as when a component is empty
                errors.append(error)
        for run in (runs := sorted(runs, key=self.score)):
            sound = sum(not own.failures for own in found)
            is_behind = self.score(run) > self.score(runs[0]) + _IN_REACH
            if sound >= _FINALISTS or (sound and is_behind):
                break
            try:
                found.append(self._polished(run))
            except FloatingPointError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        best = min(found, key=self.rank)
        with contextlib.suppress(ValueError, FloatingPointError):
            for _ in range(_ROUNDS * (len(best.model.components) > 1 and not best.failures)):
                if (better := self._with_other_families(best)) is None:
                    break
                best = better
        return best

    def _with_other_families(self, best: Estimate) -> Estimate | None:
        """A better maximum with other families in the first trees, if one is found.

        Memberships favour the families that they came from, so EM keeps a poor first choice.
        """
        found, runners_up = self._after_swaps(best)
        goal = False, self.score(best) - 1e-3
        if self.rank(found) < goal:
            return found
        # A family may gain only once the other parameters, and other families, have moved with it.
        places = sorted(runners_up, key=lambda place: self.score(runners_up[place]))
        for place in places[: _RUNNERS_UP * (len(best.fixed) <= _FEW_PARAMETERS)]:
            found = self._maximum(runners_up[place])
            if not found.failures and self.rank(found := self._after_swaps(found, place)[0]) < goal:
                return found
        return None

    def _after_swaps(
        self, start: Estimate, kept: Place | None = None
    ) -> tuple[Estimate, dict[Place, Estimate]]:
        """The maximum after all swaps that gain at once, and for each edge the best other one."""
        current, runners_up = start, dict[Place, Estimate]()
        for place, pair in self._other_pairs(start.model):
            if place == kept:
                continue
            trial = self._swapped(current, place, pair)
            if self.score(trial) < self.score(current):
                current = trial
            elif math.isfinite(trial.loglik):
                runners_up[place] = min(runners_up.get(place, trial), trial, key=self.score)
        return start if current is start else self._maximum(current), runners_up

    def _other_pairs(self, model: Mixture) -> Iterator[tuple[Place, AbstractPairCopula]]:
        """Each other family on each edge of a first tree, fitted to its component's rows."""
        data, families = self.data, families_by_tree(self.options.get("families", "classic"))[0]
        kept = {name: own for name, own in self.options.items() if name in ("rotations", "max_df")}
        kept |= {"truncation": 1, "criterion": "loglik", "progress": False}
        weights = component_weights(self.estimator.expectation(model, data)[1], data)
        for k, component in enumerate(model.components):
            if not (vine := component.copula_part).edges:
                continue
            rows = data if vine is component else copula_data(component.margins, data, ranks=False)
            for family in (family for family in families if family.domains):
                options = kept | {"families": family, "structure": vine.structure}
                found = selected_vine(rows.with_weights(weights[k]), options).model
                rivals = dict(zip(found.edges, found.pairs[0], strict=True))
                for index, pair in enumerate(vine.pairs[0]):
                    rival = rivals[vine.edges[index]]
                    if pair.domains and rival.domains and rival.family_label != pair.family_label:
                        yield (k, index), rival

    def _swapped(self, estimate: Estimate, place: Place, pair: AbstractPairCopula) -> Estimate:
        """The estimate with another pair in one place."""
        (k, edge), components = place, list(estimate.model.components)
        old = components[k].copula_part
        pairs = list(map(list, old.pairs))
        pairs[0][edge] = pair
        new = VineCopula(old.structure, pairs, old.names)
        components[k] = new if old is components[k] else components[k].with_fields(copula=new)
        # A component's parameters end with its vine's, and none of those is held.
        end = estimate.model.submodel_spans[k].stop
        before, after = estimate.fixed[: end - len(old.flat_domains)], estimate.fixed[end:]
        fixed = np.concatenate([before, np.zeros(len(new.flat_domains), bool), after])
        model = estimate.model.with_fields(components=tuple(components))
        return Estimate(model, self.estimator.expectation(model, self.data)[0], (), fixed)

    def _maximum(self, start: Estimate) -> Estimate:
        found = self.estimator.local(start.model, self.data, start.fixed)
        show_step(self.bar, found.loglik)
        return found

    def largest_first(self, estimate: Estimate) -> Estimate:
        """The same maximum, with the components in the order of their weights."""
        model = estimate.model
        order, spans = np.argsort(-model.weights, kind="stable"), model.submodel_spans
        if (np.diff(order) > 0).all():
            return estimate
        model = Mixture([model.components[k] for k in order], model.weights[order])
        fixed = [*(estimate.fixed[spans[k]] for k in order), estimate.fixed[spans[-1].stop :]]
        return self.estimator.local(model, self.data, np.concatenate(fixed))

    def _em_step(self, memberships: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The mixture that these memberships give, and its own."""
        weights = component_weights(memberships, self.data)
        parts = [self.choose(own) for own in weights]
        model = Mixture([part.model for part in parts], weights.sum(1) / weights.sum())
        loglik, memberships = self.estimator.expectation(model, self.data)
        if not math.isfinite(loglik):
            raise FloatingPointError("The likelihood of the mixture is not finite.")
        show_step(self.bar, loglik)
        fixed = np.concatenate([*(part.fixed for part in parts), np.zeros(len(parts) - 1, bool)])
        return Estimate(model, loglik, (), fixed), memberships

    def _em_steps(self, memberships: np.ndarray) -> Estimate:
        """The best mixture on the way of EM from these memberships."""
        best, memberships = self._em_step(memberships)
        for _ in range(_EM_STEPS if memberships.shape[1] > 1 else 0):
            found, memberships = self._em_step(memberships)
            gain, best = self.score(best) - self.score(found), min(best, found, key=self.score)
            if gain < _WORTHWHILE:
                break
        return best

    def _polished(self, start: Estimate) -> Estimate:
        """Maximise and select the components anew, in turns, while that improves them."""
        best = self._maximum(start)
        with contextlib.suppress(ValueError, FloatingPointError):
            for _ in range(_ROUNDS if len(start.model.components) > 1 else 0):
                start = self._em_step(self.estimator.expectation(best.model, self.data)[1])[0]
                if _form(start.model) == _form(best.model):
                    break
                found = self._maximum(start)
                if self.rank(found) >= self.rank(best):
                    break
                best = found
        return best


def _form(model: Mixture) -> list[tuple[str, ...]]:
    """The structures and families of a mixture."""
    return [block.place for block in model.summary_outline().blocks]
