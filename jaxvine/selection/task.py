"""The arguments of `select`, validated, and the way from them to a result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxvine.data.frames import UserData
from jaxvine.data.gaps import FEWEST_ROWS
from jaxvine.data.observations import Observations
from jaxvine.data.validation import observe
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.imputation.copula import CopulaEM
from jaxvine.fitting.imputation.stochastic_em import Choose, require_untested
from jaxvine.fitting.trees import edge_counts
from jaxvine.fitting.vine import VineEstimator
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.reporting import warn
from jaxvine.selection.constraints import Constraints, Options, read_edges
from jaxvine.selection.criteria import Criterion
from jaxvine.selection.dissmann import GreedySearch
from jaxvine.selection.edge_selection import PairRules
from jaxvine.selection.edge_weights import screening_measure
from jaxvine.selection.families import families_by_tree
from jaxvine.structure.edges import conditioned_on
from jaxvine.structure.structure import VineStructure


@dataclasses.dataclass(frozen=True, eq=False)
class SelectionTask(GreedySearch):
    """Data, and the rules by which a vine is chosen for them. Use it under `jax.enable_x64()`.

    It `imputes` if stochastic EM is to fill gaps, or to integrate over censored values.
    """

    data: Observations
    rules: PairRules
    imputes: bool
    key: Array | None

    @classmethod
    def of(cls, u: UserData, **options: Any) -> "SelectionTask":
        """Validate the arguments of `select`, all of which must be given."""

        def picked(*names: str) -> Options:
            return {name: options[name] for name in names}

        families, truncation = families_by_tree(options["families"]), options["truncation"]
        measure = screening_measure(options["independence_test"], options["edge_weight"])
        if isinstance(truncation, str) and truncation not in ("mbicv", "vuong"):
            raise ValueError(
                f"truncation must be a number, 'mbicv' or 'vuong'; got {truncation!r}."
            )
        data = observe(u, "u", takes_gaps=True, **picked("weights", "missing", "censored"))
        dim, names = data.values.shape[1], data.names
        rules = PairRules(
            families,
            Criterion(options["criterion"], data.count, options["psi0"]),
            measure=measure,
            finds_bends=options.get("finds_bends", False),
            independent=frozenset(read_edges(options["independent"], dim, names, "independent")),
            **picked("rotations", "independence_level", "threshold", "max_df"),
        )
        constraints = Constraints.of(dim, names, options)
        imputes = options["missing"] == "impute" and data.gaps is not None
        if imputes:
            require_untested(rules.independence_level, data)
        if not imputes and (censored := frozenset(data.censored_columns)) and dim > 2:
            if isinstance(structure := options["structure"], VineStructure):
                imputes = bool(conditioned_on(structure.edges, censored))
            else:
                imputes = not _can_be_leaves(censored, structure, truncation, constraints)
            if not imputes:
                constraints = dataclasses.replace(constraints, leaves=censored)
        others = picked("structure", "edge_weight", "truncation", "key", "progress")
        return cls(data=data, rules=rules, constraints=constraints, imputes=imputes, **others)

    def fresh_rules(self) -> PairRules:
        """The `rules`, with no notes on failed fits yet."""
        return dataclasses.replace(self.rules, notes=[])

    def choose(self, rows: Observations) -> Estimate[VineCopula]:
        """Dissmann's vine for some rows, with its notes and warnings."""
        rules = self.fresh_rules()
        found = self.greedy(rows, rules)
        return found._replace(notes=selection_notes([found], rules, rows))

    def run(self, better: Choose | None = None) -> tuple[Estimator, Estimate[VineCopula]]:
        """The estimator, and the vine of `select` or of a `better` way to choose one."""
        estimator = VineEstimator("sequential", progress=self.progress)
        if not self.imputes:
            return estimator, (better or self.choose)(self.data)
        imputer = CopulaEM[VineCopula].around(estimator, self.key, self.data)
        # The choice from cells is close to the truth; the pairwise one may be far from it.
        starts = [self.choose]
        if self.data.gaps is not None:
            gaussian = dataclasses.replace(self.rules, families={0: [Gaussian]})
            starts.append(dataclasses.replace(self, rules=gaussian).choose)
        price, rivals = self.rules.criterion.price_per_parameter, [better] if better else []
        return imputer, imputer.selected(starts, self.choose, self.data, price, rivals)


def _can_be_leaves(
    censored: frozenset[int], structure: str, truncation: int | str | None, constraints: Constraints
) -> bool:
    """Whether the search can keep these variables out of all conditioning sets, at little loss.

    In a vine of few trees, they would lose their edges to most other variables.
    """
    is_full = truncation is None or isinstance(truncation, str) or truncation >= constraints.dim - 1
    is_free = not (constraints.required or constraints.forbidden or constraints.first & censored)
    return len(censored) <= 2 and structure != "top_down" and is_full and is_free


def selection_notes(
    estimates: Sequence[Estimate[VineCopula]], rules: PairRules, data: Observations
) -> tuple[str, ...]:
    """Warn of dropped candidates and of edges without enough rows, and give the notes on them."""
    for vine in (estimate.model for estimate in estimates):
        counts = zip(vine.edges, edge_counts(vine.edges, data), strict=True)
        if starved := [edge for edge, rows in counts if not data.suffice(rows)]:
            note = (
                f"{len(starved)} edge(s) have fewer than {FEWEST_ROWS} rows with all their "
                f"variables, and were set to independence; the first is "
                f"{starved[0].label(data.names)} in tree {starved[0].tree}. With missing='impute' "
                "they are estimated."
            )
            warn(note)
            return *rules.report(), note
    return rules.report()
