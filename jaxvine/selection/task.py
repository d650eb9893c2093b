"""The arguments of `select`, validated, and the way from them to a result."""

import dataclasses
from functools import partial
from typing import Any

from jax import Array

from jaxvine.data.observations import Observations
from jaxvine.data.validation import observe
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.imputation.stochastic_em import Choose, require_untested
from jaxvine.fitting.imputation.vine import VineEM
from jaxvine.fitting.remarks import on_starved
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.fitting.vine import VineEstimator
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.reporting import warn
from jaxvine.selection.constraints import Constraints, read_edges
from jaxvine.selection.criteria import Criterion
from jaxvine.selection.dissmann import PairRules, greedy_vine
from jaxvine.selection.edge_selection import PairSearch
from jaxvine.selection.edge_weights import EdgeWeight, screening_measure
from jaxvine.selection.families import families_by_tree
from jaxvine.selection.tree_selection import Structure, TreeSearch
from jaxvine.structure.edges import conditioned_on
from jaxvine.structure.structure import VineStructure


@dataclasses.dataclass(frozen=True, eq=False)
class SelectionTask:
    """Data, and the rules by which a vine is chosen for them. Use it under `jax.enable_x64()`.

    Attributes:
        imputes: Whether stochastic EM is to fill gaps, or to integrate over censored values.
    """

    data: Observations
    rules: PairRules
    structure: Structure
    constraints: Constraints
    edge_weight: EdgeWeight
    truncation: int | str | None
    imputes: bool
    key: Array | None
    progress: bool | None

    @classmethod
    def of(cls, u: Any, **options: Any) -> "SelectionTask":
        """From every argument of `select`."""

        def picked(*names: str) -> dict[str, Any]:
            return {name: options[name] for name in names}

        families, truncation = families_by_tree(options["families"]), options["truncation"]
        measure = screening_measure(options["independence_test"], options["edge_weight"])
        if isinstance(truncation, str) and truncation not in ("mbicv", "vuong"):
            raise ValueError(
                f"truncation must be a number, 'mbicv' or 'vuong'; got {truncation!r}."
            )
        data = observe(u, "u", takes_gaps=True, **picked("weights", "missing", "censored"))
        dim, names = data.values.shape[1], data.names
        search = PairSearch(
            families[0],
            Criterion(options["criterion"], data.count, options["psi0"]),
            measure=measure,
            **picked("rotations", "independence_level", "threshold", "max_df"),
        )
        independent = read_edges(options["independent"], dim, names, "independent")
        constraints = Constraints.of(
            dim, names, **picked("required", "forbidden", "roots", "conditioning")
        )
        imputes = options["missing"] == "impute" and data.gaps is not None
        if imputes:
            require_untested(search.independence_level, data)
        if not imputes and (censored := frozenset(data.censored_columns)) and dim > 2:
            if isinstance(structure := options["structure"], VineStructure):
                imputes = bool(conditioned_on(structure.edges, censored))
            else:
                imputes = not _can_be_leaves(censored, structure, truncation, constraints)
            if not imputes:
                constraints = dataclasses.replace(constraints, leaves=censored)
        return cls(
            data=data,
            rules=PairRules(search, families, frozenset(independent)),
            constraints=constraints,
            imputes=imputes,
            **picked("structure", "edge_weight", "truncation", "key", "progress"),
        )

    def fresh_rules(self) -> PairRules:
        """The `rules`, with no notes on failed fits yet."""
        search = dataclasses.replace(self.rules.search, notes=[])
        return dataclasses.replace(self.rules, search=search)

    def greedy(self, rows: Observations, rules: PairRules) -> Estimate:
        """Dissmann's vine for some rows."""
        trees = TreeSearch.of(self.structure, rows, self.constraints)
        return greedy_vine(rows, trees, rules, self.edge_weight, self.truncation, self.progress)

    def choose(self, rows: Observations, **changes: Any) -> tuple[Estimate, tuple[str, ...]]:
        """The same, with its notes and warnings; `changes` are to the rules."""
        rules = dataclasses.replace(self.fresh_rules(), **changes)
        found = self.greedy(rows, rules)
        return found, reported(found, rules, rows)

    def run(self, better: Choose | None = None) -> tuple[Estimator, Estimate, tuple[str, ...]]:
        """The estimator, the vine of `select` or of a `better` way to choose one, and notes."""
        estimator = VineEstimator("sequential", progress=self.progress)
        if not self.imputes:
            return estimator, *(better or self.choose)(self.data)
        imputer = VineEM.around(estimator, self.key, self.data)
        # The choice from cells is close to the truth; the pairwise one may be far from it.
        starts: list[Choose] = [self.choose]
        if self.data.gaps is not None:
            starts.append(partial(self.choose, families={0: [Gaussian]}))
        price, rivals = self.rules.search.criterion.price_per_parameter, [better] if better else []
        return imputer, *imputer.selected(starts, self.choose, self.data, price, rivals)

    def result(self, better: Choose | None = None) -> FitResult:
        """The same, as the result that users get."""
        estimator, estimate, notes = self.run(better)
        return fit_result(estimator, estimate, self.data, notes)


def _can_be_leaves(
    censored: frozenset[int], structure: str, truncation: int | str | None, constraints: Constraints
) -> bool:
    """Whether the search can keep these variables out of all conditioning sets, at little loss.

    In a vine of few trees, they would lose their edges to most other variables.
    """
    is_full = truncation is None or isinstance(truncation, str) or truncation >= constraints.dim - 1
    is_free = not (constraints.required or constraints.forbidden or constraints.first & censored)
    return len(censored) <= 2 and structure != "top_down" and is_full and is_free


def reported(found: Estimate, rules: PairRules, rows: Observations) -> tuple[str, ...]:
    """Warn of dropped candidates and of edges without rows, and give the notes on them."""
    if starved := on_starved(found.model, rows):
        warn(starved[0])
    return rules.search.report() + starved
