"""Estimating the log odds of one label given others.

Each cell of a term has its own probabilities for the label's levels. Their prior is a Dirichlet
distribution around what the other terms predict, and its concentration maximises the marginal
likelihood. So a label that is nested in another keeps its zeros, and one that is not gets none.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln, softmax

from jaxvine.fitting.grouped.design import GAP, LabelledRows, looked_up
from jaxvine.models.grouped.effects import Effects, Term
from jaxvine.models.grouped.labels import Label

_CONCENTRATIONS = np.geomspace(1e-4, 1e5, 28)[:, None]
_CYCLES = 5
_LEAST = 1e-12
"""The least probability of a level."""


class Evidence(NamedTuple):
    """What the cells of a term say of a label.

    Attributes:
        counts: The weight of each level in each cell.
        concentration: That of the prior.
        gain: The log of the Bayes factor for the term.
    """

    term: Term
    counts: np.ndarray
    concentration: float
    gain: float


class LabelFit:
    """The estimate for one label, to which terms are added in turn.

    Rows that agree in all terms have the same probabilities, and share one *pattern*.
    """

    def __init__(self, rows: LabelledRows, variable: int, terms: Iterable[Term] = ()) -> None:
        self.rows, self.variable, self.shares = rows, variable, rows.shares[variable]
        self.weights = rows.weights * (rows.codes[variable] != GAP)
        self.intercept, self.terms = np.log(self.shares), list[Evidence]()
        self.tables: list[np.ndarray] = []
        self.patterns, self.probabilities = np.zeros(len(self.weights), int), self.shares[None]
        for term in terms:
            self.add(self.evidence(term))

    def _by_cell(self, term: Term, columns: np.ndarray, width: int) -> csr_array:
        """The weights of the rows, by their cells and their `columns`."""
        cells = self.rows.cells(term)
        weights, size = self.weights * (cells != GAP), np.prod(self.rows.shape(term))
        return csr_array((weights, (cells.clip(0), columns.clip(0))), (size, width))

    def evidence(self, term: Term) -> Evidence:
        """That for one more term."""
        counts = self._by_cell(term, self.rows.codes[self.variable], len(self.shares)).toarray()
        expected = self._by_cell(term, self.patterns, len(self.probabilities)) @ self.probabilities
        totals, (cell, level) = counts.sum(1), np.nonzero(counts)
        seen, prior = counts[cell, level], np.maximum(expected[cell, level] / totals[cell], _LEAST)
        alpha, totals = _CONCENTRATIONS, totals[totals > 0]
        gains = (gammaln(seen + alpha * prior) - gammaln(alpha * prior)).sum(1)
        gains -= (gammaln(totals + alpha) - gammaln(alpha)).sum(1) + seen @ np.log(prior)
        # Where no cell has two levels, this leaves half a row's chance for the first exception.
        best = np.argmax(gains - np.log1p(1 / alpha[:, 0]) / 2)
        return Evidence(term, counts, float(alpha[best, 0]), float(gains[best]))

    def add(self, evidence: Evidence) -> None:
        """Take the term, and fit all terms again by iterative proportional fitting."""
        self.terms.append(evidence)
        self.tables.append(np.zeros(evidence.counts.shape))
        keys = self.patterns * (len(evidence.counts) + 1) + self.rows.cells(evidence.term) + 1
        _, first, self.patterns = np.unique(keys, True, True)
        cells = [self.rows.cells(own.term)[first] for own in self.terms]
        sums = [self._by_cell(own.term, self.patterns, len(first)) for own in self.terms]
        masses = np.bincount(self.patterns, self.rows.weights) / self.rows.weights.sum()
        logits = self.intercept + sum(map(looked_up, self.tables, cells))
        for _ in range(_CYCLES):
            for own, table, places, summed in zip(
                self.terms, self.tables, cells, sums, strict=True
            ):
                totals, alpha = own.counts.sum(1, keepdims=True), own.concentration
                now = np.maximum(summed @ softmax(logits, 1) / np.maximum(totals, _LEAST), _LEAST)
                prior = softmax(np.log(now) - table, 1)
                wanted = np.maximum((own.counts + alpha * prior) / (totals + alpha), _LEAST)
                table += (step := np.log(wanted / now) * (totals > 0))
                logits += looked_up(step, places)
            # The label must keep its margin.
            step = np.log(self.shares / np.maximum(masses @ softmax(logits, 1), _LEAST))
            self.intercept, logits = self.intercept + step, logits + step
        self.probabilities = softmax(logits, 1)

    @property
    def degrees_of_freedom(self) -> float:
        """Each cell counts its levels beyond the first, times its weight in the estimate."""
        total = 0.0
        for _, counts, alpha, _ in self.terms:
            free = np.maximum(np.count_nonzero(counts, 1) - 1, 1)
            total += free @ (counts.sum(1) / (counts.sum(1) + alpha))
        return total

    @property
    def label(self) -> Label:
        """The estimate."""
        terms = tuple(own.term for own in self.terms)
        pairs = zip(terms, self.tables, strict=True)
        tables = tuple(table.reshape(*self.rows.shape(term), -1) for term, table in pairs)
        return Label(self.variable, self.shares, Effects(self.intercept, terms, tables))
