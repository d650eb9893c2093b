"""The results of tests."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from jaxvine.fitting.summary import Summary, number, report


class ShownAsTable(ABC):
    """A result that prints, and shows in notebooks, as a table."""

    @abstractmethod
    def _report(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(ShownAsTable):
    """The outcome of one test.

    Attributes:
        name: The test.
        null: Its null hypothesis.
        statistic: The observed statistic.
        p_value: The probability, under the null hypothesis, of one at least as extreme.
        replicates: The simulated statistics behind `p_value`, if it is not from a formula.
        notes: How to read the result, and any reason for doubt.
    """

    name: str
    null: str
    statistic: float
    p_value: float
    replicates: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def _row(self) -> list[str]:
        return [self.name, number(self.statistic), number(self.p_value)]

    def _facts(self) -> dict[str, str]:
        simulated = {} if self.replicates is None else {"Repetitions": str(len(self.replicates))}
        return {"Null hypothesis": self.null, **simulated}

    def _report(self) -> Summary:
        return report("", self._facts(), _HEADER, [self._row()], self.notes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EdgeTest(HypothesisTest):
    """The simplifying test of one edge, with the partition of the rows that gave its statistic.

    Attributes:
        name: The edge's label.
        null: The null hypothesis.
        statistic: The penalised statistic.
        p_value: From the chi-squared distribution with one degree of freedom.
        replicates: `None`, as nothing is simulated.
        notes: Empty; those of the whole vine's test apply.
        groups: The conditions that define each group, on the copula's scale; `mean` is that of
            all conditioning variables.
        counts: The number of rows in each.
        correlations: The correlation of the edge's two arguments in each.
    """

    groups: tuple[str, ...]
    counts: tuple[int, ...]
    correlations: tuple[float, ...]

    def _rows(self) -> list[list[str]]:
        name, *outcome = self._row()
        groups = zip(self.groups, self.counts, self.correlations, strict=True)
        return [
            [name, *outcome, "", ""],
            *([f"  {group}", "", "", str(count), number(r, 3)] for group, count, r in groups),
        ]

    def _report(self) -> Summary:
        return report("", self._facts(), _EDGE_HEADER, self._rows(), self.notes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimplifyingTest(HypothesisTest):
    """The simplifying test of a whole vine.

    Attributes:
        name: The test.
        null: Its null hypothesis.
        statistic: The sum of the edges' statistics.
        p_value: That of the sum, which allows for the correlation of the edges.
        replicates: `None`, as nothing is simulated.
        notes: Which edges were left out, and any reason for doubt.
        edges: The test of each edge, by its label: `found.edges["USD,CAD | AUD"].p_value`. These
            p-values are not adjusted for their number.
    """

    edges: Mapping[str, EdgeTest]

    def _report(self) -> Summary:
        whole = {"Statistic": number(self.statistic), "p-value": number(self.p_value)}
        rows = [row for test in self.edges.values() for row in test._rows()]
        return report(self.name, self._facts() | whole, _EDGE_HEADER, rows, self.notes)


class GoodnessOfFit(ShownAsTable, dict[str, HypothesisTest]):
    """Tests that shared one bootstrap, by name: `found["white"].p_value`."""

    def _report(self) -> Summary:
        first, rows = next(iter(self.values())), [test._row() for test in self.values()]
        return report("Goodness of fit", first._facts(), _HEADER, rows, first.notes)


_HEADER = ["test", "statistic", "p-value"]
_EDGE_HEADER = ["edge and groups", *_HEADER[1:], "rows", "correlation"]


def simulated_p_value(
    statistic: float, replicates: np.ndarray, *, two_sided: bool = False
) -> float:
    """`(1 + #{replicate >= statistic}) / (1 + repetitions)`, which is never 0."""
    # Equal statistics, as permutations of tied data give, may differ by rounding.
    slack = 1e-10 * (1 + abs(statistic))
    above, below = np.sum(replicates >= statistic - slack), np.sum(replicates <= statistic + slack)
    extreme = 2 * (1 + min(above, below)) if two_sided else 1 + above
    return min(1.0, float(extreme / (1 + len(replicates))))
