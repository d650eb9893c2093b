"""Estimating the parameters of a given model."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jaxvine.data.cells import Cells
from jaxvine.data.observations import Missing, Observations, observe
from jaxvine.data.options import require_count
from jaxvine.data.tables import aligned, read_table
from jaxvine.fitting.gradients import Gradient, sharded_gradient
from jaxvine.fitting.joint import fit_jointly
from jaxvine.fitting.result import FitResult
from jaxvine.fitting.sequential import Estimate, fit_sequentially
from jaxvine.fitting.ties import TiedInference, Ties
from jaxvine.fitting.vine_inference import VineInference
from jaxvine.vine.copulas import as_vine
from jaxvine.vine.curvature import require_dense, require_single
from jaxvine.vine.model import VineCopula

Method = Literal["mle", "sequential", "itau"]


def fit(
    model: Any,
    data: Any,
    *,
    method: Method = "mle",
    weights: Any = None,
    frozen: Any = None,
    tie_df: bool = False,
    missing: Missing = "raise",
    max_steps: int = 100,
    progress: bool | None = None,
) -> FitResult:
    """Estimate the parameters of a vine or a pair copula; structure and families stay.

    Args:
        model: The model. Its parameters need only be valid.
        data: Copula data in (0, 1), one row per observation. For `"mle"` it may be a JAX
            array whose rows are sharded over devices or processes.
        method: `"mle"` maximises the joint likelihood, starting from `"sequential"`, which
            maximises each edge's own, tree by tree. `"itau"` inverts Kendall's tau, tree by tree.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        frozen: Parameters that keep the model's values: a Boolean mask over
            `model.parameters`, or names, such as `["df"]` or `["rho[USD,JPY]"]`.
        tie_df: Whether all t pairs share one parameter `df`, with `df + k` in tree `k`. A full
            vine of such pairs is the multivariate t copula. It needs `method="mle"`.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        max_steps: The limit on Newton steps, each with an exact Hessian, of joint maximum
            likelihood.
        progress: Whether to show a progress bar; by default, on a terminal.

    Examples:
        >>> from jaxvine import Clayton
        >>> u = Clayton(2.0).sample(jax.random.key(0), (2000,))
        >>> round(float(fit(Clayton(1.0), u).model.theta))
        2
    """
    weights = aligned(weights, data)
    if tie_df and (method != "mle" or not isinstance(model, VineCopula)):
        raise ValueError("tie_df needs a VineCopula and method='mle'.")
    if hasattr(model, "_fit") and not isinstance(model, type):
        options = {"missing": missing, "max_steps": max_steps, "progress": progress}
        return model._fit(data, method=method, weights=weights, frozen=frozen, **options)
    if method not in ("mle", "sequential", "itau"):
        raise ValueError(f"method must be 'mle', 'sequential' or 'itau'; got {method!r}.")
    require_count(max_steps, "max_steps", 0)
    vine = as_vine(model)
    require_single(vine)
    if method == "mle":
        require_dense(vine.parameters.size, "Joint maximum likelihood")
    fixed = frozen_mask(vine, frozen)
    ties = Ties.of_df(vine, fixed) if tie_df else None
    observed = observe(
        data,
        "data",
        dim=vine.dim,
        names=vine.names,
        weights=weights,
        missing=missing,
        across_processes=method == "mle",
    )
    if observed.names != vine.names:
        vine = VineCopula(vine.structure, vine.pairs, observed.names)
    with jax.enable_x64():
        on_host, gradient = isinstance(data, Cells | Observations), None
        values = None if on_host else read_table(data, "data", vine.names, vine.dim)[0]
        if method == "mle" and isinstance(values, jax.Array) and len(values.devices()) > 1:
            gradient = sharded_gradient(
                values, None if weights is None else read_table(weights, "weights")[0]
            )
        estimator = partial(estimate, ties=ties)
        found = estimator(vine, observed, method, fixed, gradient, max_steps, progress)

    arguments = found.vine, observed, method, fixed, estimator
    inference = (
        VineInference(*arguments, found.hessian)
        if ties is None
        else TiedInference(*arguments, ties)
    )
    fitted = found.vine if isinstance(model, VineCopula) else found.vine.pairs[0][0]
    return FitResult._of(fitted, found.loglik, inference, found.failures)


def estimate(
    vine: VineCopula,
    data: Observations,
    method: str,
    fixed: np.ndarray,
    gradient: Gradient | None = None,
    max_steps: int = 100,
    progress: bool | None = False,
    ties: Ties | None = None,
) -> Estimate:
    """The estimator behind `fit`, for validated arguments, under `jax.enable_x64()`."""
    found = fit_sequentially(vine, data, fixed, itau=method == "itau", progress=progress)
    if data.distributed:
        # Each process has estimated from its own rows; the mean is as good a start as any.
        mean = data.total(found.vine.parameters * len(data.u)) / data.count
        found = found._replace(vine=vine._with_leaf(np.where(fixed, vine.parameters, mean)))
    elif method != "mle" or (vine.structure.truncation_level < 2 and not ties) or fixed.all():
        return found
    if not fixed.size:
        return found._replace(loglik=float(data.total(found.loglik)))
    return fit_jointly(
        found.vine, data, fixed, ties, gradient=gradient, max_steps=max_steps, progress=progress
    )


def frozen_mask(vine: VineCopula, frozen: Any) -> np.ndarray:
    """A `frozen` argument as a mask over the flat parameters."""
    count = vine.parameters.shape[-1]
    frozen = list(frozen) if isinstance(frozen, Iterator) else frozen
    items = [] if frozen is None else [frozen] if isinstance(frozen, str) else frozen
    if isinstance(items, Iterable) and all(isinstance(item, str) for item in items):
        mask = np.zeros(count, bool)
        for item in items:
            matches = [item in (name, name.partition("[")[0]) for name in vine.parameter_names]
            if not any(matches):
                raise ValueError(
                    f"frozen has {item!r}, which is not in the model's parameter_names."
                )
            mask |= matches
        return mask
    mask = np.asarray(frozen)
    if mask.dtype != bool or mask.shape != (count,):
        raise ValueError(f"frozen must hold names, or {count} Booleans; got {frozen!r}.")
    return mask
