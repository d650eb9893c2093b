"""Reversible jumps between the families of each edge (Hastie and Green, 2011).

A jump draws an edge's option `m'` and parameters `x'` from a proposal `q` that ignores the current
ones, so it needs no Jacobian. With `L` the likelihood of the whole vine and `p` the prior, it is
accepted with probability

    min(1, L(m', x') p(m', x') q(m, x) / (L(m, x) p(m, x) q(m', x'))).

A random walk keeps the option, and is symmetric, so `q` cancels.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvine.bayes.chains import CHUNK, Chains
from jaxvine.bayes.coordinates import from_working
from jaxvine.bayes.family_choices import FamilyChoices
from jaxvine.bayes.priors import ParameterPrior
from jaxvine.bayes.proposals import Proposals, learn
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.working_scale import WorkingScale

# Scales of logistic noise, whose standard deviation is 1.8 and whose tails cover a poor fit.
_JUMP_WIDTH, _WALK_WIDTH = 0.6, 0.9


class ModelSpace(eqx.Module):
    """The posterior over each edge's option and its parameters, on the working scale.

    An adjusted likelihood has the factor `k` of the whole vine in its `weights`. An edge whose own
    factor is `k_e` adds `k_e - k` times each option's greatest log-likelihood to its `log_prior`,
    and has the `stretch` `sqrt(k_e / k)`. For a parabola, that is the same as the factor `k_e`.

    Attributes:
        prior: Of the parameters of all options on all edges.
        places: Their positions in it, `(options, edges, width)`; unused entries point past its end.
        log_prior: Of each option on each edge.
        points: The logits of the data.
        estimates: Those of each option on each edge, in the shape of `places`.
        stretch: For each edge, how many times as far from them its likelihood is taken.
    """

    vine: FamilyChoices
    prior: ParameterPrior
    places: np.ndarray
    log_prior: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    estimates: np.ndarray
    stretch: np.ndarray

    def parameters_and_prior(self, choice: Array, working: Array) -> tuple[Array, Array, Array]:
        """The natural parameters, those for the likelihood, and each edge's log prior."""
        at = choice, np.arange(len(choice))
        domains, places, estimates = self.prior.domains, self.places[at], self.estimates[at]
        scale, used = WorkingScale(domains), places < len(domains)
        flat = jnp.asarray((scale.lower + scale.upper) / 2).at[places].set(working, mode="drop")
        inside = jnp.clip(flat, scale.lower, scale.upper)
        natural, log_slope = from_working(scale, inside)
        natural = jnp.clip(natural, scale.low, scale.high)
        density = jnp.where(inside == flat, self.prior.log_densities(natural) + log_slope, -jnp.inf)
        total = self.log_prior[at] + jnp.where(used, density[places], 0).sum(1)
        moved = estimates + self.stretch[:, None] * (working - estimates)
        moved = flat.at[places].set(moved, mode="drop")
        moved = scale.natural(moved.clip(scale.lower, scale.upper))
        return jnp.where(used, natural[places], 0), jnp.where(used, moved[places], 0), total


class _Edges(NamedTuple):
    choice: Array
    working: Array
    theta: Array
    stretched: Array
    log_prior: Numbers


class _Chain(NamedTuple):
    key: Array
    edges: _Edges
    loglik: ArrayLike


def _propose(
    key: Array, space: ModelSpace, proposals: Proposals, current: _Edges, jump: Numbers
) -> tuple[_Edges, Array]:
    """A move for every edge, and the log of all of its Hastings ratio but the likelihood."""
    choice_key, noise_key = jax.random.split(key)
    each = np.arange(len(current.choice))

    def used(choice: Array) -> Array:
        return space.places[choice, each] < len(space.prior.part_index)

    def log_proposal(edges: _Edges) -> Array:
        weight, centre, root = (part[edges.choice, each] for part in proposals)
        # The columns of a root are orthogonal.
        lengths = jnp.linalg.norm(root, axis=1)
        offset = edges.working - centre
        noise = jnp.einsum("eij,ei->ej", root, offset, precision="highest") / lengths**2
        density = jax.scipy.stats.logistic.logpdf(noise, scale=_JUMP_WIDTH) - jnp.log(lengths)
        return jnp.log(weight) + jnp.where(used(edges.choice), density, 0).sum(1)

    drawn = jax.random.categorical(choice_key, jnp.log(proposals.weights), axis=0)
    choice = jnp.where(jump, drawn, current.choice)
    noise = jax.random.logistic(noise_key, current.working.shape) * used(choice)
    step = jnp.einsum("eij,ej->ei", proposals.root[choice, each], noise, precision="highest")
    working = jnp.where(
        jump,
        proposals.centre[choice, each] + _JUMP_WIDTH * step,
        current.working + _WALK_WIDTH * step,
    )
    moved = _Edges(choice, working, *space.parameters_and_prior(choice, working))
    back = jnp.where(jump, log_proposal(current) - log_proposal(moved), 0)
    return moved, moved.log_prior - current.log_prior + back


@jax.jit
def _advance(
    space: ModelSpace, proposals: Proposals, chain: _Chain
) -> tuple[_Chain, dict[str, Array]]:
    def loglik(edges: _Edges) -> Array:
        densities = space.vine.log_density(edges.choice, edges.stretched, space.points)
        return jnp.sum(space.weights * densities)

    def half_sweep(chain: _Chain, jump: Numbers) -> tuple[_Chain, _Edges]:
        key, move_key, test_key = jax.random.split(chain.key, 3)
        # A move depends on its own edge's state alone, so all can be drawn in advance.
        moved, ratios = _propose(move_key, space, proposals, chain.edges, jump)
        # Minus an exponential variable is the log of a uniform one.
        thresholds = -jax.random.exponential(test_key, ratios.shape) - ratios
        # A move from independence to independence changes nothing, and is not worth a likelihood.
        worth_trying = (ratios > -jnp.inf) & ((moved.choice > 0) | (chain.edges.choice > 0))

        def update(edge: Array, current: tuple[_Edges, Array]) -> tuple[_Edges, Array]:
            trial = jax.tree.map(lambda old, new: old.at[edge].set(new[edge]), current[0], moved)
            value = lax.cond(worth_trying[edge], loglik, lambda _: -jnp.inf, trial)
            accept = thresholds[edge] < value - current[1]  # false if the value is NaN
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), (trial, value), current)

        edges, value = lax.fori_loop(0, len(ratios), update, (chain.edges, chain.loglik))
        return _Chain(key, edges, value), edges

    chain, records = lax.scan(half_sweep, chain, np.tile([True, False], CHUNK))
    return chain, jax.tree.map(lambda x: x[1::2], records._asdict())


def run_jumps(chains: Chains, space: ModelSpace, first: Proposals) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's option and natural parameters after every sweep.

    A sweep offers each edge a jump to a fresh option and parameters, then a random walk.
    """

    def start(key: Array) -> _Chain:
        choice = chains.generator.multinomial(1, first.weights.T).argmax(1)
        working = first.centre[choice, np.arange(len(choice))]
        theta, stretched, log_prior = _parameters_and_prior(space, choice, working)
        # An estimate may lie where the prior's density is 0 or infinite, such as on a bound.
        log_prior = np.where(np.isfinite(log_prior), log_prior, -np.inf)
        edges = _Edges(choice, working, theta, stretched, log_prior)
        return _Chain(key, edges, np.float64(-np.inf))

    states, proposals = [start(key) for key in chains.keys], first
    for count in chains.warmup_rounds(2):
        states, records = chains.run(_advance, (space, proposals), states, count)
        settled = (np.concatenate(records[k][:, count // 4 :]) for k in ("choice", "working"))
        proposals = learn(first, *settled)
    records = chains.run(_advance, (space, proposals), states, chains.draws)[1]
    return records["choice"], records["theta"]


_parameters_and_prior = jax.jit(ModelSpace.parameters_and_prior)
