"""`jaxvine show`: a saved model as tables."""

from argparse import Namespace
from collections.abc import Iterator
from typing import cast

import jax

from jaxvine.cli import figures
from jaxvine.cli.console import print_result
from jaxvine.cli.models import names_of, open_model
from jaxvine.fitting.summary import number, report
from jaxvine.model import AbstractModel, HasComponents
from jaxvine.pairs.base import AbstractPairCopula


def run(options: Namespace) -> None:
    """Print the margins, if there are any, and the pairs; of a mixture, those of each component."""
    model = open_model(options.model)
    if options.plots is not None:
        if isinstance(copula := model.copula_part, HasComponents):
            raise ValueError(
                f"--plots draws one vine, but {options.model} holds a mixture. Open it with "
                "jaxvine.load, and plot its components."
            )
        if "tree" not in copula.summary_outline().header:
            raise ValueError(
                f"--plots draws a vine, but {options.model} holds a {type(copula).__name__}."
            )
        figures.prepare(options.plots)
    print_result("\n\n".join(_tables(model, names_of(model))))
    if options.plots is not None:
        figures.draw(options.plots, model)


def _tables(model: AbstractModel, names: tuple[str, ...], suffix: str = "") -> Iterator[str]:
    if isinstance(model, HasComponents):
        rows = [[str(k), number(weight)] for k, weight in enumerate(model.weights)]
        yield report(f"Mixture{suffix}", {}, ["Component", "Weight"], rows)
        for k, component in enumerate(model.full_components):
            yield from _tables(component, names, f" of component {k}{suffix}")
    elif model.margin_parts:
        rows = [
            [name, repr(margin), "yes" if margin.has_atoms else "no"]
            for name, margin in zip(names, model.margin_parts, strict=True)
        ]
        levels = model.table_schema.levels(names)
        notes = [f"Levels of {name}: {', '.join(map(str, own))}." for name, own in levels.items()]
        yield report(f"Margins{suffix}", {}, ["Variable", "Margin", "Discrete"], rows, notes, 2)
        yield from _tables(model.copula_part, names, suffix)
    else:
        yield _pairs(model, names, suffix)


def _pairs(copula: AbstractModel, names: tuple[str, ...], suffix: str) -> str:
    """A row for each pair copula of the outline. Its repr replaces the last cell, its family."""
    title, places, blocks = copula.summary_outline()
    if not places:  # it is not made of pair copulas
        return repr(copula)
    facts = {"Variables": ", ".join(names)}
    if "tree" in places:
        title, blocks = "Vine copula", copula.with_names(names).summary_outline().blocks
        facts["Trees"] = f"{len({block.place[0] for block in blocks})} of {copula.dim - 1}"
    facts["Parameters"] = str(copula.parameters.size)
    pairs = [(block.place[:-1], cast(AbstractPairCopula, block.owner)) for block in blocks]
    with jax.enable_x64():
        rows = [[*place, repr(pair), number(pair.tau())] for place, pair in pairs]
    header = [*map(str.capitalize, places[:-1]), "Pair copula", "Tau"]
    return report(title + suffix, facts, header, rows, text_columns=len(header) - 1)
