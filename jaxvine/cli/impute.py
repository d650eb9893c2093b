"""`jaxvine impute`: a data file with its gaps filled, and all other cells as they were."""

import csv
import io
import secrets
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np

from jaxvine.cli import fit, limits
from jaxvine.cli.arguments import parser
from jaxvine.cli.cells import Cell, as_plain_text, is_missing, to_text
from jaxvine.cli.console import tell
from jaxvine.cli.models import levels_of_model, open_model, with_uniform_margins
from jaxvine.cli.reading import Data, Source, Wanted
from jaxvine.cli.writing import write
from jaxvine.data.codings import Coding
from jaxvine.data.labels import Label
from jaxvine.data.options import host_generator
from jaxvine.data.tables import Table
from jaxvine.files.atomic import require_writable
from jaxvine.models.joint import imputation
from jaxvine.models.joint.model import JointDistribution
from jaxvine.selection.joint.fit_joint import fit_joint

Writer = Callable[[float], str]

_BLOCK = 2**20
"""Draws held in memory at once, as copies times rows times variables."""
_FITTING_OPTIONS = (
    *("discrete", "types", "bounds", "missing", "families", "margins"),
    *("structure", "truncation", "criterion", "method"),
)


def run(options: Namespace) -> None:
    """Read the table, open or fit a model, and write the completed copies."""
    if options.output is not None:
        require_writable(options.output)
    model = None if options.model is None else _saved_model(options)
    if model is None:
        data, source = fit.read(options, fit.wanted(options))
    else:
        data, source = _read_for(model, options)
    if (options.n or 1) * data.values.size > limits.MAX_DRAWS:
        raise ValueError(
            f"{options.n:,} copies of the table are more than the limit of "
            f"{limits.MAX_DRAWS:,} numbers."
        )
    if model is None:
        values = fit.observations(data, log_returns=False, missing=options.missing)
        table = Table(values, data.names, data.levels)
        model = fit_joint(table, **fit.fit_choices(data, options)).model
    levels, seed = levels_of_model(model), options.seed
    x = data.values.copy()
    for j, name in enumerate(data.names):
        if levels[j] and options.model is None:  # the fit has put the levels in an order of its own
            entries = Coding("plain", tuple(data.levels[name])).entries(x[:, j])
            x[:, j] = Coding("plain", levels[j]).codes(entries)
    if options.mean:
        copies: Iterable[np.ndarray] = [imputation.predicted(model, imputation.read_rows(model, x))]
    else:
        seed = secrets.randbelow(10**9) if seed is None else seed
        copies = _draws(model, x, options.n or 1, seed)
    writers = [_writer(own, x[:, j], j, source) for j, own in enumerate(levels)]
    _write(options, data, source, (_texts(writers, x, copy) for copy in copies))
    gaps = np.isnan(x)
    tell("note", f"Filled {gaps.sum()} gaps in {gaps.any(1).sum()} of {len(x)} rows.")
    for column, name in enumerate(source.table.names):
        count = sum(map(is_missing, source.table.cells(column))) * (column not in source.places)
        if count and (name or count < len(x)):
            label = repr(name) if name else column + 1
            tell("warning", f"{count} gaps remain in column {label}, which is not in the model.")
    if seed != options.seed:
        tell("note", f"--seed {seed} repeats these draws.")


def _saved_model(options: Namespace) -> JointDistribution:
    defaults = parser().parse_args(["impute", "DATA"])
    if given := [
        name for name in _FITTING_OPTIONS if getattr(options, name) != getattr(defaults, name)
    ]:
        raise ValueError(f"--{given[0]} is for fitting a model, but --model gives one.")
    if options.output is not None:
        fit.require_distinct(options.output, options.model)
    model = open_model(options.model).model
    if model.serial:
        raise ValueError(f"{options.model} holds a time series, whose gaps cannot be filled.")
    if isinstance(model, JointDistribution):
        return model
    if not model.is_copula:
        raise ValueError(
            f"{options.model} holds a mixture of distributions; open it with jaxvine.load, and "
            "call its impute."
        )
    return with_uniform_margins(model)


def _read_for(model: JointDistribution, options: Namespace) -> tuple[Data, Source]:
    """The model's variables: the columns of their names, or those of `--columns` in order."""
    try:
        return fit.read(
            options, Wanted(options.columns or model.names, levels=levels_of_model(model))
        )
    except ValueError as error:
        owner = "--columns" if options.columns else "the model"
        raise ValueError(str(error).replace("--columns has", f"{owner} has")) from None


def _draws(model: JointDistribution, x: np.ndarray, count: int, seed: int) -> Iterator[np.ndarray]:
    with jax.enable_x64():
        generator, size = host_generator(jax.random.key(seed)), max(1, _BLOCK // x.size)
    for start in range(0, count, size):
        for copy in imputation.completed(model, x, generator, min(size, count - start)):
            yield imputation.rounded(model, x, copy)


def _writer(levels: Sequence[Label], x: np.ndarray, j: int, source: Source) -> Writer:
    """From a value or a code of variable `j` to its text, as the file spells it."""
    if not levels:
        return lambda value: _text(value, source.decimal)
    seen = dict(zip(x.tolist(), source.table.cells(source.places[j]), strict=True))
    cells = (seen.get(code, k if isinstance(k, float) else str(k)) for code, k in enumerate(levels))
    texts = [_text(cell, source.decimal) for cell in cells]
    return lambda code: texts[int(code)]


def _texts(
    writers: Sequence[Writer], x: np.ndarray, complete: np.ndarray
) -> Iterator[tuple[int, int, str]]:
    """The row, the variable and the text of each filled gap."""
    for row, j in np.argwhere(np.isnan(x)).tolist():
        if not np.isfinite(complete[row, j]):
            raise ValueError(f"The model gives values of variable {j} that are not finite.")
        yield row, j, writers[j](float(complete[row, j]))


def _text(cell: Cell, decimal: str) -> str:
    return as_plain_text(cell) if isinstance(cell, str) else to_text(cell).replace(".", decimal)


def _write(
    options: Namespace, data: Data, source: Source, copies: Iterable[Iterable[tuple[int, int, str]]]
) -> None:
    """One copy keeps the titles and totals around it. With `-n` there is only the table."""

    def as_csv(rows: Iterable[Sequence[Cell]]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=source.grid.delimiter or ",", lineterminator="\n").writerows(
            rows
        )
        return text.getvalue()

    cells = {row.line: [*row.typed, *row.cells[len(row.typed) :]] for row in source.grid.rows}
    if source.grid.delimiter is None:
        cells = {line: [_text(cell, source.decimal) for cell in row] for line, row in cells.items()}

    def blocks() -> Iterator[str]:
        for number, texts in enumerate(copies, 1):
            for row, j, text in texts:
                cells[data.lines[row]][source.places[j]] = text
            body = ([number, *cells[line]] for line in data.lines)
            yield as_csv(body if options.n else cells.values())

    names = ["imputation", *map(as_plain_text, source.table.names)]
    if options.n and "imputation" in source.table.names:
        raise ValueError("-n adds a column 'imputation', but the table has one; rename that.")
    write(options.output, as_csv([names]) if options.n else "", blocks())
