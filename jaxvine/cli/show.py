"""`jaxvine show`: a saved model as tables."""

from argparse import Namespace

import jax

from jaxvine.cli import figures
from jaxvine.cli.console import show
from jaxvine.cli.models import open_model
from jaxvine.fitting.summary import number, report
from jaxvine.models.joint.model import JointDistribution


def run(options: Namespace) -> None:
    """Print the margins, if there are any, and the edges."""
    model, vine, labels = open_model(options.model)
    if options.plots is not None:
        figures.prepare(options.plots)
    if isinstance(model, JointDistribution):
        rows = [
            [label, repr(margin), "yes" if discrete else "no"]
            for label, margin, discrete in zip(labels, model.margins, model.discrete, strict=True)
        ]
        notes = [f"Levels of {k}: {', '.join(map(str, v))}." for k, v in model.levels.items()]
        show(report("Margins", {}, ["Variable", "Margin", "Discrete"], rows, notes, 2) + "\n")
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
    show(report("Vine copula", facts, ["Tree", "Edge", "Pair copula", "Tau"], rows, text_columns=3))
    if options.plots is not None:
        figures.draw(options.plots, model)
