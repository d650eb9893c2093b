"""A posterior over structures and families, and predictions that average over them."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvine.bayes.adjustment import LIKELIHOODS
from jaxvine.bayes.chains import thinned
from jaxvine.bayes.family_choices import Option
from jaxvine.data.matching import Names
from jaxvine.fitting.summary import Entry, Summary, number, report
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.assembly import oriented_pairs
from jaxvine.models.vine.discrete import AllSteps, with_steps
from jaxvine.models.vine.model import VineCopula
from jaxvine.selection.constraints import read_edges
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure

_SHOWN = 0.05
"""A summary leaves out edges that are less probable."""


class StructureRecord(NamedTuple):
    """All that a posterior knows. A *fit* is an edge together with the vine below it.

    Attributes:
        dim: The number of variables.
        names: Their names.
        options: The candidates on every edge.
        edges: That of each fit, with its variables in ascending order.
        shares: The probability of each option in each fit, `(fits, options)`.
        theta: The estimates of each, `(fits, options, width)`.
        vines: The fits of each structure, `(structures, edges)`; the best structure is first.
        weights: The probability of each structure.
        visits: The structure of each draw, `(chains, draws)`.
        choices: Its option on each edge, `(chains, draws, edges)`.
        steps: Those of the data's discrete columns.
    """

    dim: int
    names: Names
    options: tuple[Option, ...]
    edges: tuple[Edge, ...]
    shares: np.ndarray
    theta: np.ndarray
    vines: np.ndarray
    weights: np.ndarray
    visits: np.ndarray
    choices: np.ndarray
    steps: AllSteps = ()

    def structure(self, index: int) -> VineStructure:
        """One of the structures."""
        edges = [self.edges[fit] for fit in self.vines[index]]
        trees = [[e for e in edges if e.tree == t] for t in sorted({e.tree for e in edges})]
        return VineStructure.from_trees(trees, dim=self.dim)

    def vine(self, index: int, choice: Sequence[int]) -> VineCopula:
        """The same with these options on its edges, at their estimates."""
        structure, pairs = self.structure(index), {}
        for fit, option in zip(self.vines[index], choice, strict=True):
            kind, rotation = self.options[option]
            values = [np.array(value) for value in self.theta[fit, option, : kind.size]]
            pairs[self.edges[fit]] = kind.build(values, (), rotation)
        vine = VineCopula(structure, oriented_pairs(structure, pairs), self.names)
        return with_steps(vine, self.steps)


@with_placed_methods
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StructurePosterior:
    """The posterior of a vine's structure and families; see `sample_structures`.

    Attributes:
        edges: Every edge that has some probability, by tree and then with the likeliest first.
        probabilities: The probability that the vine has each of them.
        candidates: A label for each family and rotation; the first is `"Independence"`.
        family_probabilities: That of each candidate, given the edge: `(edges, candidates)`.
        notes: Every reason to doubt the draws.
        adjustment: What the likelihood was adjusted for, as for a `Posterior`.
    """

    edges: tuple[Edge, ...]
    probabilities: np.ndarray
    candidates: tuple[str, ...]
    family_probabilities: np.ndarray
    notes: tuple[str, ...]
    adjustment: str | None
    _record: StructureRecord

    @property
    def names(self) -> Names:
        """The names of the variables, if they have any."""
        return self._record.names

    @property
    def converged(self) -> bool:
        """Whether the chains agree on every edge with a probability between 0.05 and 0.95."""
        return not self.notes

    @cached_property
    def structures(self) -> dict[VineStructure, float]:
        """The probability of each structure that has some, with the likeliest first."""
        record = self._record
        order = np.argsort(-record.weights, kind="stable")
        return {record.structure(k): float(record.weights[k]) for k in order}

    def edge_probability(
        self, first: int | str, second: int | str, given: Sequence[int | str] = ()
    ) -> float:
        """The probability that the vine has the edge `first,second | given`, by names or numbers.

        That is whether it joins them there, be it by an independence copula.

        Args:
            first: One of the two conditioned variables.
            second: The other; their order does not matter.
            given: The conditioning set, empty in the first tree.

        Returns:
            The probability, which is 0 for an edge that is not among `edges`.
        """
        (edge,) = read_edges([(first, second, given)], self._record.dim, self.names, "The edge")
        return float(self.probabilities[self.edges.index(edge)]) if edge in self.edges else 0.0

    def most_probable(self) -> VineCopula:
        """The best structure that any chain has met, with the likeliest family on each edge.

        Returns:
            That vine, with the estimates of its parameters.
        """
        record = self._record
        return record.vine(0, record.shares[record.vines[0]].argmax(1))

    def draw(self, chain: int, index: int) -> VineCopula:
        """One draw: a structure and families, with the estimates of their parameters.

        Args:
            chain: The chain, counted from 0.
            index: The draw within it, counted from 0 after the warm-up.

        Returns:
            The vine of that draw.
        """
        record = self._record
        return record.vine(record.visits[chain, index], record.choices[chain, index])

    def average(self, draws: int | None = 25) -> Mixture:
        """The predictive distribution, averaged over structures and families.

        Args:
            draws: The number of evenly spaced draws of each chain; `None` takes all.

        Returns:
            A mixture with a vine for each distinct draw, weighted by its frequency.
        """
        record = self._record
        visits, choices = (thinned(own, draws)[1] for own in (record.visits, record.choices))
        counts = Counter(zip(visits.tolist(), map(tuple, choices.tolist()), strict=True))
        weights = np.array(list(counts.values())) / len(visits)
        return Mixture([record.vine(*draw) for draw in counts], weights)

    def log_prob(self, u: Any, *, draws: int | None = 25) -> np.ndarray:
        """The log predictive density, which is that of `average(draws)`.

        Args:
            u: Copula data, `(..., dim)`.
            draws: As for `average`.

        Returns:
            One value for each row.
        """
        with jax.enable_x64():
            return np.asarray(self.average(draws).log_prob(u))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> np.ndarray:
        """Rows from the predictive distribution, `average()`.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the result.

        Returns:
            Copula data of shape `(*sample_shape, dim)`.
        """
        with jax.enable_x64():
            return np.asarray(self.average().sample(key, sample_shape))

    def summary(self, *, full: bool = False) -> Summary:
        """A table of the edges with a probability of 0.05 or more, and their likeliest families.

        Args:
            full: Whether to show every tree. Otherwise a table of more than 40 rows shows the
                first trees, and a digest of the rest.

        Returns:
            Text, which notebooks show as a table. Its `to_pandas()` has every row.
        """
        rows = [
            [
                str(edge.tree),
                edge.label(self.names),
                Entry(f"{probability:.3f}", probability),
                Entry(f"{shares[0]:.3f}", shares[0]),
                self.candidates[shares.argmax()],
                Entry(f"{shares.max():.3f}", shares.max()),
            ]
            for edge, probability, shares in zip(
                self.edges, self.probabilities, self.family_probabilities, strict=True
            )
            if probability >= _SHOWN
        ]
        header = ["tree", "edge", "P(edge)", "P(independence)", "most probable", "P"]
        record = self._record
        facts = {
            "Method": "Markov chains over structures, with Schwarz's approximation on each edge",
            "Likelihood": LIKELIHOODS[self.adjustment],
            "Converged": "yes" if self.converged else "NO",
            "Draws": "{} x {}".format(*record.visits.shape),
            "Structures drawn": str(len(np.unique(record.visits))),
            "Probability of the best": number(record.weights[0], 3),
        }
        title = f"Structures of a vine copula of {record.dim} variables"
        trees = None if full else [int(row[0]) for row in rows]
        return report(title, facts, header, rows, self.notes, 2, trees)

    def __repr__(self) -> str:
        chains, draws = self._record.visits.shape
        return (
            f"StructurePosterior(dim={self._record.dim}, chains={chains}, draws={draws}, "
            f"converged={self.converged})"
        )


def structure_posterior_of(
    record: StructureRecord, notes: tuple[str, ...], adjustment: str | None
) -> StructurePosterior:
    """Sum the probabilities of the fits of each edge."""
    by_fit = np.bincount(
        record.vines.ravel(), np.repeat(record.weights, record.vines.shape[1]), len(record.edges)
    )
    mass: dict[Edge, np.ndarray] = {}
    for edge, weight, shares in zip(record.edges, by_fit, record.shares, strict=True):
        if weight > 0:
            mass[edge] = mass.get(edge, 0) + weight * shares
    edges = tuple(sorted(mass, key=lambda edge: (edge.tree, -round(mass[edge].sum(), 12), edge)))
    joint = np.reshape([mass[edge] for edge in edges], (len(edges), len(record.options)))
    totals, labels = joint.sum(1), tuple(option.label for option in record.options)
    given = joint / totals[:, None]
    return StructurePosterior(edges, totals.clip(max=1), labels, given, notes, adjustment, record)


def record_of(posterior: StructurePosterior) -> StructureRecord:
    """The argument of `structure_posterior_of`."""
    return posterior._record
