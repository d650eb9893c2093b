"""`jaxvine sample`: draws from a saved model, as CSV."""

import csv
import io
import math
import secrets
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxvine.cli import limits
from jaxvine.cli.cells import any_number, as_plain_text, to_text
from jaxvine.cli.console import tell
from jaxvine.cli.fit import require_distinct
from jaxvine.cli.levels import level_finder
from jaxvine.cli.models import Opened, levels_of_model, open_model
from jaxvine.cli.reading import pick
from jaxvine.cli.writing import write
from jaxvine.data.labels import Label
from jaxvine.models.mixture import model as mixture

_BLOCK = 2**20
"""Draws held in memory at once, as rows times variables."""


def run(options: Namespace) -> None:
    """Write the draws to a file or to standard output."""
    opened = open_model(options.model)
    given = _conditions(options.given or [], opened)
    if options.n * len(opened.labels) > limits.MAX_DRAWS:
        raise ValueError(
            f"{options.n:,} rows of {len(opened.labels)} variables are more than the limit of "
            f"{limits.MAX_DRAWS:,} numbers."
        )
    if options.output is not None:
        require_distinct(options.output, options.model)
    seed = secrets.randbelow(10**9) if options.seed is None else options.seed
    blocks = (_lines(block, opened) for block in _draws(opened, given, options.n, seed))
    with jax.enable_x64():
        write(options.output, _csv_line(opened.labels) + "\n", blocks)
    if options.seed is None:
        tell("note", f"--seed {seed} repeats these draws.")


def _conditions(items: Sequence[str], opened: Opened) -> dict[int | str, float]:
    labels, variables = opened.labels, opened.model.names or range(opened.model.dim)
    given, levels = dict[int | str, Any](), levels_of_model(opened.model)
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
    if given and opened.model.serial:
        raise ValueError("--given cannot condition a time series, as arma_garch margins make.")
    return given


def _value(text: str, levels: Sequence[Label]) -> Label | None:
    """A number, or a label. The model refuses one that it lacks, and lists its own."""
    if levels:
        code = level_finder(levels)(text)
        return text if code is None else levels[code]
    value = any_number(text)
    return value if value is not None and math.isfinite(value) else None


def _draws(
    opened: Opened, given: dict[int | str, float], count: int, seed: int
) -> Iterator[np.ndarray]:
    model, dim = opened.model, len(opened.labels)
    # The rows of a time series follow from one another, so they are drawn in one piece.
    size = count if model.serial else min(count, max(1, _BLOCK // dim))
    for index, start in enumerate(range(0, count, size)):
        key = jax.random.key(seed)
        key = jax.random.fold_in(key, index) if index else key
        if not model.is_copula:
            draws = model.draw_rows(key, size, given or None)
        else:
            draws = model.sample_conditional(key, given, size) if given else model.sample(key, size)
        block = np.asarray(draws)[: count - start]
        is_finite = np.isfinite(block).all(0)
        if not is_finite.all():
            label = opened.labels[is_finite.argmin()]
            raise ValueError(f"The model gives values of {label!r} that are not finite.")
        yield block


def _csv_line(cells: Sequence[str]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(map(as_plain_text, cells))
    return text.getvalue().removesuffix("\r\n")


def _lines(block: np.ndarray, opened: Opened) -> str:
    """Every digit of each number, whole numbers without a decimal point, and labels as text."""
    model = opened.model
    first = model.full_components[0] if isinstance(model, mixture.Mixture) else model
    is_discrete, columns = getattr(first, "discrete", [False] * block.shape[1]), []
    for j, (column, labels) in enumerate(
        zip(block.T.tolist(), levels_of_model(model), strict=True)
    ):
        if labels:
            cells = [_csv_line([to_text(k) if isinstance(k, float) else str(k)]) for k in labels]
            is_coded = set(column) <= set(range(len(cells)))
            columns.append([cells[int(x)] if is_coded else repr(x) for x in column])
        elif is_discrete[j] or model.table_schema[j].grid:
            columns.append(list(map(to_text, column)))
        else:
            columns.append(list(map(repr, column)))
    return "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))
