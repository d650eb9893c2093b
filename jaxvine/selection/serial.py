"""Choosing the families of a serial vine."""

from typing import Any, Literal

from jaxvine.data.arrays import as_columns
from jaxvine.data.frames import UserData
from jaxvine.data.options import require_count
from jaxvine.data.ties import NEEDS_POINTS
from jaxvine.data.validation import Missing, observe
from jaxvine.fitting.fit import fit
from jaxvine.fitting.result import FitResult
from jaxvine.kernels.placement import placed
from jaxvine.models.dynamics.serial import SerialVine
from jaxvine.models.dynamics.window import window_structure, windows
from jaxvine.models.vine.model import VineCopula
from jaxvine.selection.constraints import Options
from jaxvine.selection.families import Families
from jaxvine.selection.select import select


@placed
def select_serial(
    u: UserData,
    order: int = 1,
    *,
    families: Families = "classic",
    criterion: Literal["aic", "bic"] = "aic",
    independence_level: float | None = None,
    rotations: bool = True,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> FitResult:
    """Select and estimate a `SerialVine`, a stationary vine (see Nagler et al., 2020).

    The structure within a step is that of `jaxvine.select`. Families are then chosen tree by
    tree on all runs of `order + 1` rows, and the tied parameters maximise the exact likelihood.

    Args:
        u: A series of copula data, as a vector or with one column per series.
        order: The number of lags. Compare the results' `aic` or `bic` to choose it.
        families: As in `jaxvine.select`.
        criterion: What compares the families of an edge.
        independence_level: If given, an edge is independence unless a test on tau rejects
            that at this level.
        rotations: Whether to try rotated families.
        missing: `"drop"` closes up the series over incomplete rows, which are otherwise an error.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A `FitResult`, whose `model` is a `SerialVine`.
    """
    require_count(order, "order", 1)
    u = as_columns(u)
    data = observe(u, "u", missing=missing, without_cells=NEEDS_POINTS)
    count, dim = data.values.shape
    if count < order + 2:
        raise ValueError(f"u needs at least {order + 2} rows for order {order}; got {count}.")
    options: Options = {
        "families": families,
        "criterion": criterion,
        "independence_level": independence_level,
        "rotations": rotations,
        "progress": progress,
    }
    section = select(data.values, **options).model.structure
    structure = window_structure(section, int(order))
    chosen = select(windows(data.values, order), structure=structure, **options).model

    # The newest step's columns hold one edge of every tied group.
    lags: list[Any] = [[[None] * dim for _ in range(dim)] for _ in range(order)]
    for edge, pair in zip(chosen.edges, (p for tree in chosen.pairs for p in tree), strict=True):
        (step, i), (before, j) = (divmod(variable, dim) for variable in edge.conditioned)
        if step == order and before < order:
            lags[order - before - 1][i][j] = pair
    within = [tree[: dim - 1 - level] for level, tree in enumerate(chosen.pairs[: dim - 1])]
    model = SerialVine(lags, VineCopula(section, within, data.names))
    return fit(model, u, missing=missing, progress=progress)
