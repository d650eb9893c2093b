"""`jaxvine show`: a saved model as tables."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jaxvine.cli import figures
from jaxvine.cli.console import show
from jaxvine.cli.models import open_model
from jaxvine.fitting.summary import number, report
from jaxvine.model import AbstractModel
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.model import VineCopula


def run(options: Namespace) -> None:
    """Print the margins, if there are any, and the pairs; of a mixture, those of each component."""
    model, labels = open_model(options.model)
    if options.plots is not None:
        if isinstance(copula := model.copula_part, Mixture):
            raise ValueError(
                f"--plots draws one vine, but {options.model} holds a mixture. Open it with "
                "jaxvine.load, and plot its components."
            )
        if not isinstance(copula, VineCopula):
            raise ValueError(
                f"--plots draws a vine, but {options.model} holds a {type(copula).__name__}."
            )
        figures.prepare(options.plots)
    show("\n\n".join(_tables(model, labels)))
    if options.plots is not None:
        figures.draw(options.plots, model)


def _tables(model: Any, labels: Sequence[str], suffix: str = "") -> Iterator[str]:
    if isinstance(model, Mixture):
        rows = [[str(k), number(weight)] for k, weight in enumerate(model.weights)]
        yield report(f"Mixture{suffix}", {}, ["Component", "Weight"], rows)
        for k, component in enumerate(model.full_components):
            yield from _tables(component, labels, f" of component {k}{suffix}")
    elif isinstance(model, JointDistribution):
        rows = [
            [label, repr(margin), "yes" if discrete else "no"]
            for label, margin, discrete in zip(labels, model.margins, model.discrete, strict=True)
        ]
        notes = [f"Levels of {k}: {', '.join(map(str, v))}." for k, v in model.levels.items()]
        yield report(f"Margins{suffix}", {}, ["Variable", "Margin", "Discrete"], rows, notes, 2)
        yield from _tables(model.copula, labels, suffix)
    elif isinstance(model, VineCopula):
        yield _edges(model, labels, f"Vine copula{suffix}")
    else:
        yield _pairs(model, labels, suffix)


def _pairs(model: AbstractModel, labels: Sequence[str], suffix: str) -> str:
    """A row for each pair copula of the outline. Its repr replaces the last cell, its family."""
    outline: Any = model.summary_outline()
    with jax.enable_x64():
        rows = [[*b.place[:-1], repr(b.owner), number(b.owner.tau())] for b in outline.blocks]
    facts = {"Variables": ", ".join(labels), "Parameters": str(model.parameters.size)}
    header = [*map(str.capitalize, outline.header[:-1]), "Pair copula", "Tau"]
    return report(outline.title + suffix, facts, header, rows, text_columns=len(header) - 1)


def _edges(vine: VineCopula, labels: Sequence[str], title: str) -> str:
    pairs = [pair for tree in vine.pairs for pair in tree]
    with jax.enable_x64():
        rows = [
            [str(edge.tree), edge.label(labels), repr(pair), number(pair.tau())]
            for edge, pair in zip(vine.edges, pairs, strict=True)
        ]
    facts = {
        "Variables": ", ".join(labels),
        "Trees": f"{vine.structure.truncation_level} of {vine.dim - 1}",
        "Parameters": str(vine.parameters.size),
    }
    return report(title, facts, ["Tree", "Edge", "Pair copula", "Tau"], rows, text_columns=3)
