"""`jaxvine impute`: a data file with its gaps filled, and all other cells as they were."""

import csv
import io
import secrets
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import jax
import numpy as np

from jaxvine.cli import fit, limits
from jaxvine.cli.arguments import parser
from jaxvine.cli.cells import Cell, as_plain_text, to_text
from jaxvine.cli.console import tell
from jaxvine.cli.models import levels_of, open_model
from jaxvine.cli.reading import DataFile, Wanted
from jaxvine.cli.writing import write
from jaxvine.data.codings import Coding
from jaxvine.data.labels import Label
from jaxvine.data.options import host_generator
from jaxvine.data.tables import Table
from jaxvine.files.atomic import require_writable
from jaxvine.margins import Uniform
from jaxvine.models.joint import imputation
from jaxvine.models.joint.model import JointDistribution
from jaxvine.selection.joint.fit_joint import fit_joint

_BLOCK = 2**20
"""Draws held in memory at once, as copies times rows times variables."""
_FITTING_OPTIONS = "discrete", "types", "bounds", "missing", "families", "margins"


def run(options: Namespace) -> None:
    """Read the table, open or fit a model, and write the completed copies."""
    if options.output is not None:
        require_writable(options.output)
    model = None if options.model is None else _saved_model(options)
    data = fit.read(options) if model is None else _read_for(model, options)
    count, seed = options.n or 1, options.seed
    limits.require_draws(count * data.values.size, f"{count:,} copies of the table")
    x = data.values.copy()
    if model is None:
        values = fit.observations(data, log_returns=False, missing=options.missing)
        table = Table(values, data.names, data.levels)
        model = fit_joint(table, **fit.fit_choices(data, options)).model
        for j, (name, levels) in enumerate(zip(data.names, levels_of(model), strict=True)):
            if levels:  # the fit has put them in an order of its own
                entries = Coding("plain", tuple(data.levels[name])).entries(x[:, j])
                x[:, j] = Coding("plain", levels).codes(entries)
    if options.mean:
        copies: Iterable[np.ndarray] = [imputation.predicted(model, imputation.read_rows(model, x))]
    else:
        seed = secrets.randbelow(10**9) if seed is None else seed
        copies = _draws(model, x, count, seed)
    _write(options, data, x, levels_of(model), copies)
    gaps = np.isnan(x)
    tell("note", f"Filled {gaps.sum()} gaps in {gaps.any(1).sum()} of {len(x)} rows.")
    for k, column in enumerate(data.columns):
        left = len(x) - len(column.present)
        if left and k not in data.places and (column.name or column.present):
            label = repr(column.name or k + 1)
            tell("warning", f"{left} gaps remain in column {label}, which is not in the model.")
    if seed != options.seed:
        tell("note", f"--seed {seed} repeats these draws.")


def _saved_model(options: Namespace) -> JointDistribution:
    defaults = parser().parse_args(["impute", "DATA"])
    for name in (*_FITTING_OPTIONS, *fit.PLAIN_OPTIONS):
        if getattr(options, name) != getattr(defaults, name):
            raise ValueError(f"--{name} is for fitting a model, but --model gives one.")
    fit.require_distinct(options.output, options.model)
    model = open_model(options.model)
    if model.serial:
        raise ValueError(f"{options.model} holds a time series, whose gaps cannot be filled.")
    if model.margin_parts:
        return cast(JointDistribution, model)
    if not model.is_copula:
        raise ValueError(
            f"{options.model} holds a mixture of distributions; open it with jaxvine.load, and "
            "call its impute."
        )
    return JointDistribution(model, [Uniform(0.0, 1.0)] * model.dim)  # which also gives means


def _read_for(model: JointDistribution, options: Namespace) -> DataFile:
    """The model's variables: the columns of their names, or those of `--columns` in order."""
    try:
        return fit.read(options, Wanted(options.columns or model.names, levels=levels_of(model)))
    except ValueError as error:
        owner = "--columns" if options.columns else "the model"
        raise ValueError(str(error).replace("--columns has", f"{owner} has")) from None


def _draws(model: JointDistribution, x: np.ndarray, count: int, seed: int) -> Iterator[np.ndarray]:
    with jax.enable_x64():
        generator, size = host_generator(jax.random.key(seed)), max(1, _BLOCK // x.size)
    for start in range(0, count, size):
        for copy in imputation.completed(model, x, generator, min(size, count - start)):
            yield imputation.rounded(model, x, copy)


def _text(cell: Cell, decimal: str) -> str:
    return as_plain_text(cell) if isinstance(cell, str) else to_text(cell).replace(".", decimal)


def _write(
    options: Namespace,
    data: DataFile,
    x: np.ndarray,
    levels: Sequence[Sequence[Label]],
    copies: Iterable[np.ndarray],
) -> None:
    """Write the completed `copies` of `x`. Without `-n`, the titles and totals stay around it."""

    def as_csv(rows: Iterable[Sequence[Cell]]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=data.delimiter or ",", lineterminator="\n").writerows(rows)
        return text.getvalue()

    def spelt(j: int) -> list[Cell]:
        """The levels of a variable, as the file spells them if it has them."""
        seen = dict(zip(x[:, j].tolist(), data.columns[data.places[j]].cells, strict=True))
        return [seen.get(i, k if isinstance(k, float) else str(k)) for i, k in enumerate(levels[j])]

    labels = {j: spelt(j) for j, own in enumerate(levels) if own}
    cells = {row.line: [*row.typed, *row.cells[len(row.typed) :]] for row in data.rows}
    if data.delimiter is None:
        cells = {line: [_text(cell, data.decimal) for cell in row] for line, row in cells.items()}

    def blocks() -> Iterator[str]:
        for number, copy in enumerate(copies, 1):
            for row, j in np.argwhere(np.isnan(x)).tolist():
                if not np.isfinite(value := float(copy[row, j])):
                    raise ValueError(f"The model gives values of variable {j} that are not finite.")
                cell = labels[j][int(value)] if j in labels else value
                cells[data.lines[row]][data.places[j]] = _text(cell, data.decimal)
            body = ([number, *cells[line]] for line in data.lines)
            yield as_csv(body if options.n else cells.values())

    names = ["imputation", *(as_plain_text(column.name) for column in data.columns)]
    if options.n and "imputation" in names[1:]:
        raise ValueError("-n adds a column 'imputation', but the table has one; rename that.")
    write(options.output, as_csv([names]) if options.n else "", blocks())
