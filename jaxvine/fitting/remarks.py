"""What a reader should know of a vine that was fitted to incomplete or censored rows."""

from collections.abc import Sequence

from jaxvine.data.gaps import FEWEST_ROWS
from jaxvine.data.matching import column_label
from jaxvine.data.observations import Observations
from jaxvine.fitting.trees import edge_counts
from jaxvine.models.vine.model import VineCopula
from jaxvine.structure.edges import conditioned_on


def on_pairwise(vine: VineCopula, data: Observations) -> tuple[str, ...]:
    """A sentence on the rows that the edges have, if those differ."""
    if data.gaps is None or not vine.edges:
        return ()
    counts = edge_counts(vine.edges, data)
    return (
        f"Pairwise: the edges have from {counts.min()} to {counts.max()} of the {data.count} rows. "
        "The estimates are valid if values are missing completely at random; if gaps depend on "
        "observed values, use missing='impute'.",
    )


def on_starved(vine: VineCopula, data: Observations) -> tuple[str, ...]:
    """A sentence on the edges that selection has left as independence for want of rows."""
    counts = edge_counts(vine.edges, data)
    starved = [
        edge for edge, rows in zip(vine.edges, counts, strict=True) if not data.suffice(rows)
    ]
    if not starved:
        return ()
    return (
        f"{len(starved)} edge(s) have fewer than {FEWEST_ROWS} rows with all their variables, and "
        f"were set to independence; the first is {starved[0].label(data.names)} in tree "
        f"{starved[0].tree}. With missing='impute' they are estimated.",
    )


def on_censoring(vine: VineCopula, censored: Sequence[int]) -> tuple[str, ...]:
    """A sentence, if the vine is conditional on one of the `censored` variables."""
    if not (censored and (found := conditioned_on(vine.layout.dependent_edges, censored))):
        return ()
    return (
        f"The vine is conditional on {column_label(vine.names, found[0])}, which is censored, so "
        "stochastic EM has integrated over the values behind the bounds.",
    )
