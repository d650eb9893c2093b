"""Searching for a better vine than Dissmann's, or for several to average."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxvine.data.frames import UserData
from jaxvine.data.gaps import FEWEST_ROWS
from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator, require_count
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.mixture.average import average_result
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.reporting import progress_bar
from jaxvine.selection.dissmann import vine_estimate
from jaxvine.selection.search import objectives
from jaxvine.selection.search.climbing import Climb, default_budget
from jaxvine.selection.search.confidence_set import confidence_set
from jaxvine.selection.select import with_defaults
from jaxvine.selection.task import SelectionTask, selection_notes
from jaxvine.selection.tree_selection import TreeSearch
from jaxvine.structure.trees import Trees, canonical

_LEAST_GAIN = 1e-6
"""A vine that gains no more log-likelihood on Dissmann's differs from it by rounding."""
_HELD_OUT, _LEVEL = 4, 0.95
"""An average is chosen on one row in so many, as a confidence set of this level."""


@placed
def search(
    key: Array,
    u: UserData,
    *,
    budget: int | None = None,
    starts: int = 8,
    folds: int | None = None,
    average: bool = False,
    **options: object,
) -> FitResult:
    """Search for the structure whose whole vine has the best criterion.

    `select` takes the strongest tree at each step, whatever that does to the later trees. This
    starts from its vine and from random ones, and then exchanges edges and swaps variables while
    that improves the criterion. Only the edges that a move affects are fitted again. The result
    is never worse than that of `select` in the criterion and, by default, the best of all vines
    if there are up to five variables.

    Args:
        key: A JAX random key, which determines the result.
        u: Copula data in (0, 1), one row per observation; see `pseudo_observations`.
        budget: About how many edges to fit; by default 100 times as many as the vine has, and
            at least 1,000.
        starts: The number of vines to start from: that of `select`, and random ones.
        folds: If given, structures compete by their cross-validated log-likelihood in so many
            folds, which takes as many times as long. `criterion` still chooses the families.
        average: Whether to give a `Mixture` of vines (Vatter and Nagler, 2025). The search then
            leaves out a quarter of the rows. Of Dissmann's vine and the best from each start,
            those that these rows cannot tell from the best at the 5% level are fitted to all
            rows, and get equal weights.
        **options: Those of `select`, such as `families`, `criterion` or `required`. With
            `structure="cvine"` or `"dvine"`, the search keeps to those; any other structure is
            only the first start. All vines have as many trees as that of `select`.

    Returns:
        A result like that of `select`, whose `notes` say what the search has gained.

    Examples:
        >>> import jaxvine as jv
        >>> u = jv.pseudo_observations(jv.datasets.fx_returns()[["USD", "JPY", "GBP", "AUD"]])
        >>> jv.search(jax.random.key(0), u).aic <= jv.select(u).aic
        True
    """
    generator = host_generator(key)
    require_count(starts, "starts", 1)
    if budget is not None:
        require_count(budget, "budget", 0)
    if folds is not None:
        require_count(folds, "folds", 2)
    task = SelectionTask.of(u, **with_defaults(options, "search"))
    plan = _StructureSearch(task, generator, budget, starts, folds)
    with jax.enable_x64():
        return plan.average() if average else fit_result(*task.run(plan.best), task.data)


@dataclasses.dataclass(frozen=True, eq=False)
class _StructureSearch:
    task: SelectionTask
    generator: np.random.Generator
    budget: int | None
    starts: int
    folds: int | None

    def best(self, data: Observations) -> Estimate:
        """The best vine that the search finds, with a note on its gain."""
        rules = self.task.fresh_rules()
        greedy = self.task.greedy(data, rules)
        first = canonical(greedy.model.structure.trees)
        climb, (best, *_) = self._climbed(data, first)
        gain = climb.scores[best] - climb.scores[first]
        if gain > _LEAST_GAIN:
            (found,), notes = self._estimates(data, [best])
        else:
            found, notes = greedy, selection_notes([greedy], rules, data)
        return found._replace(notes=(*notes, self._note(climb, gain)))

    def average(self) -> FitResult:
        """The mixture of the vines that held-out rows cannot tell apart."""
        data = self.task.data
        if self.task.imputes:
            raise ValueError(
                "average=True needs rows to hold out, so it cannot take missing='impute', nor "
                "censored variables that the vines may be conditional on. Use missing='pairwise' "
                "or 'drop', and at most two censored columns, without constraints or truncation."
            )
        if data.count < _HELD_OUT * FEWEST_ROWS:
            raise ValueError(
                f"average=True needs at least {_HELD_OUT * FEWEST_ROWS} rows, so as to hold out "
                f"{FEWEST_ROWS}; u has {data.count}."
            )
        held_out = self.generator.permutation(data.count)[: data.count // _HELD_OUT]
        is_held_out = np.isin(np.arange(data.count), held_out)
        training, rules = objectives.training_part(data, is_held_out), self.task.fresh_rules()
        first = canonical(self.task.greedy(training, rules).model.structure.trees)
        vines = list(dict.fromkeys([*self._climbed(training, first)[1], first]))
        store = objectives.by_held_out_rows(data, rules, is_held_out)
        log_densities = np.array([store.log_density(own) for own in store.fitted(vines)])
        is_kept = confidence_set(log_densities[:, held_out], data.weights[held_out], _LEVEL)
        estimates, notes = self._estimates(data, list(itertools.compress(vines, is_kept)))
        note = (
            f"Search: {len(held_out)} held-out rows could not tell {len(estimates)} of "
            f"{len(vines)} vines from the best."
        )
        return average_result(estimates, data, (*notes, note))

    def _trees(self) -> TreeSearch:
        """The kind of structure that moves must keep to."""
        task = self.task
        kind = task.structure if task.structure in ("cvine", "dvine") else "rvine"
        return TreeSearch(kind, task.data.values.shape[1], task.constraints)

    def _climbed(self, data: Observations, first: Trees) -> tuple[Climb, list[Trees]]:
        rules = self.task.fresh_rules()
        stores = [objectives.by_criterion(data, rules)]
        if self.folds is not None:
            stores = objectives.cross_validated(self.generator, data, rules, self.folds)
        budget = default_budget(first) if self.budget is None else self.budget
        with progress_bar("Searching", budget, "edge", self.task.progress) as bar:
            climb = Climb(self.generator, stores, self._trees(), bar)
            return climb, climb.run(first, self.starts, budget)

    def _estimates(
        self, data: Observations, vines: Sequence[Trees]
    ) -> tuple[list[Estimate], tuple[str, ...]]:
        """These vines fitted to all rows, with notes that concern their own edges only."""
        rules = self.task.fresh_rules()
        store, estimates = objectives.by_criterion(data, rules), []
        for trees, numbers in zip(vines, store.fitted(vines), strict=True):
            chosen = {store.edge(k): store.verdicts[k].fit for k in numbers}
            estimates.append(vine_estimate(self._trees().finish(trees), chosen, data))
        return estimates, selection_notes(estimates, rules, data)

    def _note(self, climb: Climb, gain: float) -> str:
        looked = f"Search: of {'all ' * climb.is_exhaustive}{len(climb.scores)} vine(s)"
        if not gain > _LEAST_GAIN:
            return f"{looked}, none is better than that of select."
        name = self.task.rules.criterion.name
        if self.folds is not None:
            measure = f"cross-validated log-likelihood is {gain:.2f} higher"
        elif name == "loglik":
            measure = f"log-likelihood is {gain:.2f} higher"
        else:
            measure = f"{'mBICV' if name == 'mbicv' else name.upper()} is {2 * gain:.2f} lower"
        return f"{looked}, this is the best. Its {measure} than that of select."
