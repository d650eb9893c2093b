"""Finding clusters: a mixture of vines, or of joint distributions, from the data alone."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Literal

import jax
import numpy as np
from jax import Array

from jaxvine.data.arrays import as_columns
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import Censored
from jaxvine.data.frames import UserData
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
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.reporting import FitWarning, progress_bar
from jaxvine.selection.constraints import Options
from jaxvine.selection.families import families_by_tree
from jaxvine.selection.joint.fit_joint import JointSelection
from jaxvine.selection.joint.variables import describe
from jaxvine.selection.mixture.em import ChooseComponent, MixtureSearch
from jaxvine.selection.select import selected_vine, with_defaults

_OF_COLUMNS = ("types", "discrete", "bounds")
_FEWEST_ROWS = 10
"""For each component."""


@placed
def select_mixture(
    key: Array,
    data: UserData,
    components: int | Iterable[int] = 2,
    *,
    margins: object = None,
    criterion: Literal["aic", "bic"] = "bic",
    starts: int = 4,
    weights: UserData = None,
    missing: Missing = "raise",
    censored: Censored = None,
    max_steps: int = 100,
    progress: bool | None = None,
    **options: object,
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
    kinds: Options = {name: options.pop(name) for name in _OF_COLUMNS if name in options}
    families_by_tree(with_defaults(options, "select_mixture")["families"])
    given = FitInput(data, weights, missing, censored)
    options |= {"criterion": criterion, "progress": False}
    if margins is not None:
        rows, choose = _of_table(given, margins, kinds, options)
    elif kinds:
        raise TypeError(
            f"{min(kinds)} describes raw data, which need margins, such as margins='parametric'. "
            "For copula data, pass discrete to pseudo_observations."
        )
    else:
        rows, choose = _of_copula_data(given, options)
    if rows.censored_columns:  # one vine for all rows shows early what the components would be
        with jax.enable_x64(), warnings.catch_warnings(action="ignore", category=FitWarning):
            require_closed_form(choose(rows.weights).model, rows, "select_mixture")
    counts = _counts(components, rows.count)
    estimator = (MixtureEstimator if margins is None else TableMixtureEstimator)("mle", max_steps)
    quiet = warnings.catch_warnings(action="ignore", category=FitWarning)  # most models do not stay
    with jax.enable_x64(), quiet, progress_bar("Clustering", None, "step", progress) as bar:
        search, found = MixtureSearch(estimator, rows, choose, options, bar), {}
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


def _counts(components: int | Iterable[int], rows: int) -> list[int]:
    counts = list(components) if isinstance(components, Iterable) else [components]
    checked: Iterable[object] = counts or [components]
    for count in checked:
        require_count(count, "components", 1)
    if max(counts) * _FEWEST_ROWS > rows:
        raise ValueError(
            f"components is {max(counts)}, but each needs {_FEWEST_ROWS} rows, and data has {rows}."
        )
    return sorted(set(map(int, counts)))


def _of_copula_data(given: FitInput, options: Options) -> tuple[Observations, ChooseComponent]:
    """The validated rows, and what selects a vine from them with other weights."""
    u, weights, missing, censored = given[:4]
    if not isinstance(u, Cells):
        values, names, _ = read_labelled(u, "data")
        if values.ndim == 2 and (is_raw := np.asarray((values < 0) | (values > 1)).any(0)).any():
            raise ValueError(
                f"{column_label(names, int(is_raw.argmax()))} of data is not in [0, 1]. For "
                "clusters of raw data, pass margins='parametric'; for clusters that differ only in "
                "their dependence, pass pseudo_observations(data)."
            )
    data = observe(u, "data", weights=weights, missing=missing, censored=censored)
    # The weights keep their sum, so a family must earn its price from the component's rows.
    return data, lambda own: selected_vine(data.with_weights(own), options)


def _of_table(
    given: FitInput, margins: object, kinds: Options, options: Options
) -> tuple[Observations, ChooseComponent]:
    """The validated table, and what selects margins and a vine from it with other weights."""
    x = given.data if isinstance(given.data, Mapping | tuple) else as_columns(given.data)
    # The kinds of the columns are read once, so that the components' densities can be added.
    table = describe(read_raw(given._replace(data=x), None, margins), margins, **kinds)
    table = table.in_best_order()
    table.warn_of_labels_like_codes(x)
    sample, selection = table.data, JointSelection(JointEstimator("ifm"), options)

    def choose(own: np.ndarray) -> Estimate:
        return selection.choose(table.with_data(sample.with_weights(own / own.mean())), own.mean())

    return sample, choose
