"""Selecting a vine: structure, families and parameters."""

import inspect
from collections.abc import Sequence
from typing import Literal

import jax
from jax import Array

from jaxvine.data.censoring import Censored
from jaxvine.data.frames import UserData
from jaxvine.data.gaps import Gaps
from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.models.vine.model import VineCopula
from jaxvine.selection.constraints import EdgeList, Options
from jaxvine.selection.edge_weights import EdgeWeight, IndependenceTest
from jaxvine.selection.families import FamiliesByTree
from jaxvine.selection.task import SelectionTask
from jaxvine.selection.tree_selection import Structure


@placed
def select(
    u: UserData,
    *,
    families: FamiliesByTree = "classic",
    criterion: Literal["loglik", "aic", "bic", "mbicv"] = "aic",
    structure: Structure = "rvine",
    truncation: int | Literal["mbicv", "vuong"] | None = None,
    independence_level: float | None = None,
    independence_test: IndependenceTest | None = None,
    weights: UserData = None,
    rotations: bool = True,
    edge_weight: EdgeWeight = "tau",
    threshold: float = 0.0,
    max_df: float | None = None,
    psi0: float = 0.9,
    conditioning: Sequence[int | str] = (),
    required: EdgeList = (),
    forbidden: EdgeList = (),
    independent: EdgeList = (),
    roots: Sequence[int | str] = (),
    missing: Gaps = "raise",
    censored: Censored = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Select and estimate a vine, tree by tree (Dissmann et al., 2013).

    Each tree is the maximum spanning tree on |tau| among the edges that the previous tree
    allows, and each of its edges gets the family with the best criterion.

    Args:
        u: Copula data in (0, 1), one row per observation; see `pseudo_observations`.
            Two columns give a vine of one pair, `result.model.pairs[0][0]`.
        families: Classes, lower-case names such as `"student_t"`, or one of the groups
            `"classic"`, `"parametric"` and `"all"`. A dict gives them from each of its trees on:
            `{0: "classic", 2: "gaussian"}` has Gaussian pairs after the first two.
        criterion: What compares the families of an edge.
        structure: `"rvine"`; `"cvine"`, with the best root in each tree; `"dvine"`, along the
            heaviest path; `"top_down"`, Kurowicka's method on the partial correlations of
            normal scores; or a `VineStructure`, for which only families are chosen.
        truncation: The number of trees, by default all. `"mbicv"` stops before the first tree
            that does not improve that criterion, and `"vuong"` before the first later tree
            whose gain in `criterion` is not significant at 5% (Brechmann et al., 2012).
        independence_level: If given, an edge is independence unless `independence_test` rejects
            that at this level.
        independence_test: The measure behind `independence_level` and `threshold`: `"tau"`, or
            `"hoeffding"`, `"xi"` or `"cramer_von_mises"`, which also see dependence that is not
            monotone. By default `edge_weight` if that is one of these, and otherwise `"tau"`.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        rotations: Whether to try rotated families.
        edge_weight: The measure whose absolute value trees maximise: `"tau"`; `"spearman"`;
            `"tail"` (the share of points in the fullest corner); `"hoeffding"`, `"xi"` or
            `"cramer_von_mises"`, which see a U shape; `"simplifying"`, which prefers edges whose
            conditional correlation is constant, by `diagnostics.simplifying_test`; or a function of
            an edge's `(rows, 2)` data, which also gets `weights=` if rows are weighted.
        threshold: An edge is independence if |tau|, or the measure of `independence_test`, is
            smaller.
        max_df: If given, a t pair with more degrees of freedom yields to the Gaussian.
        psi0: For the mBICV, the prior probability that an edge of the first tree is dependent;
            see Nagler et al. (2018).
        conditioning: Variables that the vine must be able to simulate first, so that
            `sample_conditional` is exact for them.
        required: Edges that the vine must have: `(a, b)` in the first tree, and
            `(a, b, conditioning_set)` in a later one, with names or numbers.
        forbidden: Edges that it must not have, in the same form.
        independent: Edges that are independence if it has them, in the same form.
        roots: Tree `t` is the star around `roots[t]`, as in a C-vine; later trees are free.
        missing: As for `fit`. With `"pairwise"`, an edge's criterion counts its own rows, its
            weight is scaled by the root of their share, and with fewer than 10 it is independence.
        censored: Which values are only bounds; see `fit`. One or two such variables are kept out
            of all conditioning sets, unless other arguments fix edges or the number of trees.
            Otherwise stochastic EM integrates over the censored values.
        key: A JAX random key for the draws of stochastic EM; by default they are always the same.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A `FitResult`, whose `model` is a `VineCopula` with tree-by-tree estimates.
        `fit(result.model, u)` goes on to the joint maximum.

    Examples:
        >>> from jaxvine import Clayton
        >>> u = Clayton(3.0, rotation=90).sample(jax.random.key(0), (1000,))
        >>> select(u, families=["clayton", "frank"]).model.pairs[0][0].rotation
        90
    """
    task = SelectionTask.of(**locals())
    with jax.enable_x64():
        return fit_result(*task.run(), task.data)


def with_defaults(options: Options, caller: str) -> Options:
    """All options of `select`, for a function that passes some on."""
    defaults = inspect.unwrap(select).__kwdefaults__
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"{unknown[0]!r} is an option of neither {caller} nor select.")
    return {**defaults, **options}


def selected_vine(
    data: Observations, options: Options, *, finds_bends: bool = False
) -> Estimate[VineCopula]:
    """The estimate of `select` for validated data, as part of a larger model; see `PairRules`."""
    options = with_defaults(options, "select")
    return SelectionTask.of(data, **options, finds_bends=finds_bends).run()[1]
