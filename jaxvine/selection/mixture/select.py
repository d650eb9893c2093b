"""Finding clusters: a mixture of vines, or of joint distributions, from the data alone."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxvine.data.arrays import as_columns
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import Censored
from jaxvine.data.labelled import read_labelled
from jaxvine.data.matching import column_label
from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator, require_count, require_key
from jaxvine.data.validation import Missing, observe
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import FitInput
from jaxvine.fitting.imputation.censoring import require_closed_form
from jaxvine.fitting.joint.estimator import JointEstimator
from jaxvine.fitting.joint.reading import read_raw
from jaxvine.fitting.mixture.estimator import MixtureEstimator
from jaxvine.fitting.mixture.starts import first_memberships
from jaxvine.fitting.mixture.tables import TableMixtureEstimator
from jaxvine.fitting.result import FitResult, fit_result, inference_of
from jaxvine.kernels.placement import placed
from jaxvine.reporting import FitWarning, progress_bar
from jaxvine.selection.families import families_by_tree
from jaxvine.selection.joint.fit_joint import chosen
from jaxvine.selection.joint.variables import describe, warn_of_labels_like_codes
from jaxvine.selection.mixture.em import Search
from jaxvine.selection.select import select

Choose = Callable[[np.ndarray], Estimate]

_OF_COLUMNS = ("types", "discrete", "bounds")
_FEWEST_ROWS = 10
"""For each component."""


@placed
def select_mixture(
    key: Array,
    data: Any,
    components: int | Iterable[int] = 2,
    *,
    margins: Any = None,
    criterion: Literal["aic", "bic"] = "bic",
    starts: int = 4,
    weights: Any = None,
    missing: Missing = "raise",
    censored: Censored = None,
    max_steps: int = 100,
    progress: bool | None = None,
    **options: Any,
) -> FitResult:
    """Find clusters, each with a vine of its own, by EM (Sahin and Czado, 2021).

    Each step selects every component from all rows, weighted by their memberships. Newton's method
    then maximises the likelihood of the mixture in all its parameters together.

    Args:
        key: A JAX random key, for the starts.
        data: Copula data or, with `margins`, a table of raw data.
        components: Their number, or several numbers, such as `range(1, 5)`, to choose from.
        margins: `None` says that the data are copula data, whose clusters differ only in their
            dependence. Anything else says that they are raw, and gives each cluster margins of its
            own, as in `fit_joint`: `"parametric"` chooses families, and `"normal"` fixes them.
        criterion: What compares families, starts and numbers of components.
        starts: How many first partitions to try for each number; equal ones are tried once.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        censored: Which values are only bounds; see `fit`.
        max_steps: The limit on Newton steps in each maximisation.
        progress: Whether to show a progress bar; by default, on a terminal.
        **options: For `select`, such as `families` or `truncation`; with `margins`, also the
            `types`, `discrete` and `bounds` of `fit_joint`.

    Returns:
        A result whose `model` is a `Mixture`, with its largest component first. Its `notes` give
        the criterion of each number of components.

    Examples:
        >>> from jaxvine import Frank, Mixture
        >>> u = Mixture([Frank(9.0), Frank(-9.0)], [0.7, 0.3]).sample(jax.random.key(0), 1000)
        >>> found = select_mixture(jax.random.key(1), u, range(1, 3), families=["frank"])
        >>> found.model.weights.round(1).tolist()
        [0.7, 0.3]
    """
    require_key(key)
    require_count(starts, "starts", 1)
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic'; got {criterion!r}.")
    _require_options(options, margins)
    rows, choose = (_of_copula_data if margins is None else _of_table)(
        data, margins, weights, missing, censored, options | {"criterion": criterion}
    )
    if rows.censored_columns:  # one vine for all rows shows early what the components would be
        with jax.enable_x64(), warnings.catch_warnings(action="ignore", category=FitWarning):
            require_closed_form(choose(rows.weights).model, rows, "select_mixture")
    counts = _counts(components, rows.count)
    estimator = (MixtureEstimator if margins is None else TableMixtureEstimator)("mle", max_steps)
    with (
        jax.enable_x64(),
        progress_bar("Clustering", None, "step", progress) as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", FitWarning)  # they are about models that do not stay
        search, found = Search(estimator, rows, choose, criterion, options, bar), {}
        for count in counts:
            bar.set_description(f"{count} component(s)", refresh=False)
            generator = host_generator(jax.random.fold_in(key, count))
            found[count] = search.best(first_memberships(generator, rows, count, starts))
        best = search.largest_first(min(found.values(), key=search.rank))
    require_closed_form(best.model, rows, "select_mixture")
    scores = (
        f"{count}: {search.score(own):.1f}" + " (degenerate or not converged)" * bool(own.failures)
        for count, own in found.items()
    )
    note = f"{criterion.upper()} by the number of components: {'; '.join(scores)}."
    return fit_result(estimator, best, rows, (note,) * (len(counts) > 1))


def _counts(components: Any, rows: int) -> list[int]:
    counts = list(components) if isinstance(components, Iterable) else [components]
    for count in counts or [components]:
        require_count(count, "components", 1)
    if max(counts) * _FEWEST_ROWS > rows:
        raise ValueError(
            f"components is {max(counts)}, but each needs {_FEWEST_ROWS} rows, and data has {rows}."
        )
    return sorted(set(map(int, counts)))


def _require_options(options: Mapping[str, Any], margins: Any) -> None:
    known = inspect.signature(select).parameters.keys() - {"u"}
    for name in sorted(options.keys() - known):
        if name not in _OF_COLUMNS:
            raise TypeError(f"{name!r} is an option of neither select_mixture nor select.")
        if margins is None:
            raise TypeError(
                f"{name} describes raw data, which need margins, such as margins='parametric'. For "
                "copula data, pass discrete to pseudo_observations."
            )
    if "families" in options:
        families_by_tree(options["families"])


def _of_copula_data(
    u: Any, _margins: None, weights: Any, missing: Missing, censored: Censored, options: Any
) -> tuple[Observations, Choose]:
    """The validated rows, and what selects a vine from them with other weights."""
    if not isinstance(u, Cells):
        values, names, _ = read_labelled(u, "data")
        if values.ndim == 2 and (is_raw := np.asarray((values < 0) | (values > 1)).any(0)).any():
            raise ValueError(
                f"{column_label(names, int(is_raw.argmax()))} of data is not in [0, 1]. For "
                "clusters of raw data, pass margins='parametric'; for clusters that differ only in "
                "their dependence, pass pseudo_observations(data)."
            )
    data = observe(u, "data", weights=weights, missing=missing, censored=censored)

    def choose(own: np.ndarray) -> Estimate:
        # These weights keep their sum, so a family must earn its price from the component's rows.
        result = select(data.with_weights(own), progress=False, **options)
        return inference_of(result).estimate

    return data, choose


def _of_table(
    x: Any, margins: Any, weights: Any, missing: Missing, censored: Censored, options: Any
) -> tuple[Observations, Choose]:
    """The validated table, and what selects margins and a vine from it with other weights."""
    x = x if isinstance(x, Mapping | tuple) else as_columns(x)
    found = read_raw(FitInput(x, weights, missing, censored), None, margins=margins)
    # The kinds of the columns are read once, so that the components' densities can be added.
    kinds = {name: options.pop(name, None) for name in _OF_COLUMNS}
    table = describe(found, margins=margins, **kinds)
    warn_of_labels_like_codes(x, table)
    sample, estimator = table.data, JointEstimator("ifm")

    def choose(own: np.ndarray) -> Estimate:
        part = table.with_data(sample.with_weights(own / own.mean()))
        return chosen(part, None, estimator, options, share=own.mean())[0]

    return sample, choose
