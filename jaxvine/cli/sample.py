"""`jaxvine sample`: draws from a saved model, as CSV."""

import csv
import io
import math
import secrets
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import cast

import jax
import numpy as np

from jaxvine.cli import limits
from jaxvine.cli.cells import any_number, as_plain_text, to_text
from jaxvine.cli.columns import level_finder
from jaxvine.cli.console import tell
from jaxvine.cli.fit import require_distinct
from jaxvine.cli.models import levels_of, names_of, open_model
from jaxvine.cli.reading import pick
from jaxvine.cli.writing import write
from jaxvine.data.labels import Label
from jaxvine.model import AbstractModel, HasComponents
from jaxvine.models.joint.model import JointDistribution
from jaxvine.numerics.host import Numbers

_Given = dict[int | str, Label]
_BLOCK = 2**20
"""Draws held in memory at once, as rows times variables."""


def run(options: Namespace) -> None:
    """Write the draws to a file or to standard output."""
    model = open_model(options.model)
    given = _conditions(options.given or [], model)
    limits.require_draws(options.n * model.dim, f"{options.n:,} rows of {model.dim} variables")
    require_distinct(options.output, options.model)
    seed = secrets.randbelow(10**9) if options.seed is None else options.seed
    blocks = (_lines(block, model) for block in _draws(model, given, options.n, seed))
    with jax.enable_x64():
        write(options.output, _csv_line(names_of(model)) + "\n", blocks)
    if options.seed is None:
        tell("note", f"--seed {seed} repeats these draws.")


def _conditions(items: Sequence[str], model: AbstractModel) -> _Given:
    labels, variables = names_of(model), model.names or range(model.dim)
    given, levels = _Given(), levels_of(model)
    for item in items:
        # A label may have an equals sign, as `>=65` does, and so may a name.
        name = next((own for own in labels if item.startswith(f"{own}=")), item.partition("=")[0])
        places = pick(labels, [name], "--given") if "=" in item else []
        value = _value(item[len(name) + 1 :], levels[places[0]]) if places else None
        if value is None:
            raise ValueError(f"--given takes NAME=NUMBER, such as {labels[0]}=0.5; got {item!r}.")
        for place in places:
            if variables[place] in given:
                raise ValueError(f"--given has {labels[place]!r} more than once.")
            given[variables[place]] = value
    if given and model.serial:
        raise ValueError("--given cannot condition a time series, as arma_garch margins make.")
    return given


def _value(text: str, levels: Sequence[Label]) -> Label | None:
    """A number, or a label. The model refuses one that it lacks, and lists its own."""
    if levels:
        code = level_finder(levels)(text)
        return text if code is None else levels[code]
    value = any_number(text)
    return value if value is not None and math.isfinite(value) else None


def _draws(model: AbstractModel, given: _Given, count: int, seed: int) -> Iterator[np.ndarray]:
    # The rows of a time series follow from one another, so they are drawn in one piece.
    size = count if model.serial else min(count, max(1, _BLOCK // model.dim))
    draws: Numbers
    for index, start in enumerate(range(0, count, size)):
        key = jax.random.key(seed)
        key = jax.random.fold_in(key, index) if index else key
        if model.is_copula:
            draws = model.sample_conditional(key, given, size) if given else model.sample(key, size)
        else:  # a mixture of distributions has this method too
            draws = cast(JointDistribution, model).draw_rows(key, size, given or None)
        block = np.asarray(draws)[: count - start]
        if not (is_finite := np.isfinite(block).all(0)).all():
            label = names_of(model)[is_finite.argmin()]
            raise ValueError(f"The model gives values of {label!r} that are not finite.")
        yield block


def _csv_line(cells: Sequence[str]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(map(as_plain_text, cells))
    return text.getvalue().removesuffix("\r\n")


def _lines(block: np.ndarray, model: AbstractModel) -> str:
    """Every digit of each number, whole numbers without a decimal point, and labels as text."""
    first = model.full_components[0] if isinstance(model, HasComponents) else model
    is_discrete, columns = getattr(first, "discrete", [False] * model.dim), []
    for j, (column, labels) in enumerate(zip(block.T.tolist(), levels_of(model), strict=True)):
        if labels and set(column) <= set(range(len(labels))):
            cells = [_csv_line([to_text(k) if isinstance(k, float) else str(k)]) for k in labels]
            columns.append([cells[int(x)] for x in column])
        elif not labels and (is_discrete[j] or model.table_schema[j].grid):
            columns.append(list(map(to_text, column)))
        else:
            columns.append(list(map(repr, column)))
    return "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))
