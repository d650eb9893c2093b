"""Posterior draws of each edge's family, and predictions that average over them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvine.bayes.adjustment import LIKELIHOODS
from jaxvine.bayes.chains import thinned
from jaxvine.bayes.convergence import MIN_PROBABILITY, mixing_doubts, split_ess, split_r_hat
from jaxvine.bayes.family_choices import FamilyChoices, Option
from jaxvine.data.arrays import shape_tuple, to_logits
from jaxvine.data.cells import Cells
from jaxvine.data.matching import Names
from jaxvine.data.options import host_generator, require_key
from jaxvine.fitting.summary import Summary, number, report
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.models.vine.discrete import AllSteps, DiscreteVine, with_steps
from jaxvine.models.vine.model import VineCopula
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure, plan_of

_RELIABLE_SHARE = 0.02
"""Below this share of the draws, which model was visited most is a matter of luck."""
_MOST_VINES = 500
"""The draws from which predictive rows are simulated, each of which costs a call."""


@with_placed_methods
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FamilyPosterior:
    """Draws from the posterior of a vine's families and parameters, given its structure.

    Attributes:
        structure: The trees.
        names: The names of the variables, if they have any.
        candidates: A label for each family and rotation; the first is `"Independence"`.
        probabilities: The posterior probability of each, with shape `(edges, candidates)`.
        choices: Each edge's candidate, with shape `(chains, draws, edges)`.
        notes: Every reason to doubt the draws.
        adjustment: What the likelihood was adjusted for, as for a `Posterior`.
    """

    structure: VineStructure
    names: Names
    candidates: tuple[str, ...]
    probabilities: np.ndarray
    choices: np.ndarray
    notes: tuple[str, ...]
    adjustment: str | None
    _options: tuple[Option, ...]
    _theta: np.ndarray
    _steps: AllSteps

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The edges of all trees, in the order of the rows of `probabilities`."""
        return self.structure.edges

    @property
    def converged(self) -> bool:
        """Whether every probability between 0.05 and 0.95 passed the diagnostics."""
        return not self.notes

    def _vine(self, choice: np.ndarray, theta: Sequence[np.ndarray]) -> VineCopula:
        pairs = [
            kind.build([np.array(value) for value in values], (), rotation)
            for (kind, rotation), values in zip(
                [self._options[k] for k in choice], theta, strict=True
            )
        ]
        trees = [[pairs[edge] for edge in tree] for tree in plan_of(self.structure).trees]
        return with_steps(VineCopula(self.structure, trees, self.names), self._steps)

    def draw(self, chain: int, index: int) -> VineCopula:
        """One draw, with its families and its parameters.

        Args:
            chain: The chain, counted from 0.
            index: The draw within it, counted from 0 after the warm-up.

        Returns:
            The vine of that draw.
        """
        return self._vine(self.choices[chain, index], self._theta[chain, index])

    def most_probable(self) -> VineCopula:
        """The most probable combination of families, at its parameters' posterior medians.

        If no combination has 2% of the draws, as in a large vine, their frequencies cannot
        rank them; each edge then gets its own most probable family, and its medians given that.

        Returns:
            A vine on the posterior's `structure`.
        """
        choices, theta = thinned(self.choices, None)[1], thinned(self._theta, None)[1]
        visited, counts = np.unique(choices, axis=0, return_counts=True)
        if counts.max() >= max(2, _RELIABLE_SHARE * len(choices)):
            best = visited[counts.argmax()]
            agree = np.broadcast_to((choices == best).all(1, keepdims=True), choices.shape)
        else:
            best = self.probabilities.argmax(1)
            agree = choices == best
        return self._vine(best, [np.median(theta[rows, e], 0) for e, rows in enumerate(agree.T)])

    def log_prob(self, u: Any, *, draws: int | None = None) -> np.ndarray:
        """The log predictive density of each row, averaged over families and parameters.

        Args:
            u: Copula data.
            draws: Use only this many evenly spaced draws of each chain.

        Returns:
            The log of the mean of the draws' densities, one value for each row of `u`.
        """
        choices, theta = thinned(self.choices, draws)[1], thinned(self._theta, draws)[1]
        with jax.enable_x64():
            if not self.edges:
                return np.asarray(self.draw(0, 0).log_prob(u))
            dim, cells = self.structure.dim, None
            if isinstance(first := self.draw(0, 0), DiscreteVine):
                u = first.cells(u)
            if isinstance(u, Cells):
                cells = u.matched(self.names, "u")
            points = to_logits(u, dim, self.names) if cells is None else cells.logits(dim, "u")
            vine = FamilyChoices(self.structure, self._options, cells)
            return np.asarray(_averaged(vine, choices, theta, points.astype(jnp.float64)))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> np.ndarray:
        """Rows from the predictive distribution, averaged over families and parameters.

        They come in equal shares from at most 500 draws, which are picked at random.

        Args:
            key: A JAX random key.
            sample_shape: The leading shape of the result.

        Returns:
            Copula data of shape `(*sample_shape, dim)`.
        """
        require_key(key)
        shape, dim = shape_tuple(sample_shape), self.structure.dim
        choices, theta = thinned(self.choices, None)[1], thinned(self._theta, None)[1]
        count = math.prod(shape)
        with jax.enable_x64():
            if not (self.edges and count):
                return np.asarray(VineCopula(self.structure, []).sample(key, shape))
            *keys, pick_key = jax.random.split(key, min(count, len(choices), _MOST_VINES) + 1)
            generator, size = host_generator(pick_key), -(-count // len(keys))
            picks = generator.permutation(len(choices))[: len(keys)]
            rows = [
                np.asarray(self._vine(choices[k], theta[k]).sample(own, size))
                for k, own in zip(picks, keys, strict=True)
            ]
        return generator.permutation(np.concatenate(rows))[:count].reshape(*shape, dim)

    def summary(self, *, full: bool = False) -> Summary:
        """A table by edge: the probability of independence, and the two likeliest candidates.

        Args:
            full: Whether to show every tree. Otherwise a table of more than 40 rows shows the
                first trees, and a digest of the rest.

        Returns:
            Text, which notebooks show as a table. Its `to_pandas()` has every row.
        """
        rows = []
        for edge, shares in zip(self.edges, self.probabilities, strict=True):
            row = [str(edge.tree), edge.label(self.names), number(shares[0], 3)]
            for k in np.argsort(-shares, kind="stable")[:2]:
                row += [self.candidates[k], number(shares[k], 3)] if shares[k] else ["", ""]
            rows.append(row)
        header = ["tree", "edge", "P(independence)", "most probable", "P", "next", "P(next)"]
        facts = {
            "Method": "reversible jump",
            "Likelihood": LIKELIHOODS[self.adjustment],
            "Converged": "yes" if self.converged else "NO",
            "Candidates": str(len(self.candidates)),
            "Draws": "{} x {}".format(*self.choices.shape),
        }
        title = f"Families of a vine copula of {self.structure.dim} variables"
        trees = None if full else [edge.tree for edge in self.edges]
        return report(title, facts, header, rows, self.notes, 2, trees)

    def __repr__(self) -> str:
        chains, draws, edges = self.choices.shape
        return (
            f"FamilyPosterior(edges={edges}, candidates={len(self.candidates)}, chains={chains}, "
            f"draws={draws}, converged={self.converged})"
        )


@jax.jit
def _averaged(vine: FamilyChoices, choices: Array, theta: Array, points: Array) -> Array:
    def add(total: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.logaddexp(total, vine.log_density(*draw, points)), None

    nothing = jnp.full(points.shape[: -1 if vine.on_cells is None else -2], -jnp.inf)
    return lax.scan(add, nothing, (choices, theta))[0] - math.log(len(choices))


def family_posterior_of(
    structure: VineStructure,
    names: Names,
    options: Sequence[Option],
    choices: np.ndarray,
    theta: np.ndarray,
    adjustment: str | None = None,
    steps: AllSteps = (),
) -> FamilyPosterior:
    """The draws of each edge's option and its parameters, with their diagnostics."""
    labels = tuple(option.label for option in options)
    shares = np.stack([(choices == k).mean((0, 1)) for k in range(len(options))], 1)
    edge, option = np.nonzero((shares > MIN_PROBABILITY) & (shares < 1 - MIN_PROBABILITY))
    notes: tuple[str, ...] = ()
    if edge.size:
        indicators = 1.0 * (choices[..., edge] == option)
        places = [
            f"{labels[k]} on edge {structure.edges[e].label(names)}"
            for e, k in zip(edge, option, strict=True)
        ]
        notes = mixing_doubts(split_r_hat(indicators), split_ess(indicators), places)
    return FamilyPosterior(
        structure, names, labels, shares, choices, notes, adjustment, tuple(options), theta, steps
    )


def draws_behind(posterior: FamilyPosterior) -> tuple[tuple[Option, ...], np.ndarray, AllSteps]:
    """The arguments `options`, `theta` and `steps` of `family_posterior_of`."""
    return posterior._options, posterior._theta, posterior._steps
