"""`jaxvine fit`: from a file to the arguments of `fit_joint`. Bad data fail before JAX loads."""

import os
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvine.cli.columns import as_labels
from jaxvine.cli.console import tell
from jaxvine.cli.reading import DataFile, Wanted, pick, read_data
from jaxvine.cli.rows import Dialect
from jaxvine.data.labels import Label

PLAIN_OPTIONS = "structure", "truncation", "criterion", "method"
"""The options that `fit_joint` takes as they are."""


def run(options: Namespace) -> None:
    """Read, fit, save and report."""
    data = read(options, are_prices=options.log_returns)
    if options.missing == "drop" and "arma_garch" in " ".join(options.margins or []).lower():
        _require_unbroken(data)
    values = observations(data, log_returns=options.log_returns, missing=options.missing)
    choices = fit_choices(data, options)

    from jaxvine.cli.modelling import fit_and_report
    from jaxvine.data.tables import Table

    table = Table(values, data.names, data.levels)
    fit_and_report(table, choices, options, summary=not options.no_summary)
    if options.output is None:
        tell("note", "The model was not saved; --output MODEL.json does that.")


def read(options: Namespace, wanted: Wanted | None = None, *, are_prices: bool = False) -> DataFile:
    """Read the variables that a model has `wanted`, or else the options, and print the notes."""
    types = _assignments(options.types, "--types")
    wanted = wanted or Wanted(options.columns, options.discrete or (), types, None, are_prices)
    dialect = Dialect(*(getattr(options, name) for name in Dialect._fields))
    data = read_data(options.data, wanted, dialect)
    for note in data.notes:
        tell("note", note)
    require_distinct(options.output, options.data)
    return data


def fit_choices(data: DataFile, options: Namespace) -> dict[str, Any]:
    """The keyword arguments of `fit_joint`."""
    discrete = pick(data.names, options.discrete or [], "--discrete")
    labelled = [data.names.index(name) for name in data.levels]
    choices = {name: getattr(options, name) for name in PLAIN_OPTIONS}
    choices["margins"] = _margins(data.names, options.margins or [], discrete + labelled)
    choices["families"] = options.families and _words(options.families)
    choices["discrete"] = [data.names[k] for k in discrete] or None
    for name, convert in ("types", _type), ("bounds", _bounds):
        for listed, text in _assignments(getattr(options, name), f"--{name}").items():
            for k in pick(data.names, [listed], f"--{name}"):
                choices.setdefault(name, {})[data.names[k]] = convert(text)
    if options.missing not in ("raise", "drop"):
        choices["missing"] = options.missing
    return choices


def require_distinct(output: str | None, source: str) -> None:
    """Refuse to write over the file that is being read."""
    if output and os.path.isfile(output) and os.path.samefile(output, source):
        raise ValueError(f"--output {output} is the input file; choose another name.")


def observations(data: DataFile, *, log_returns: bool, missing: str) -> np.ndarray:
    """The rows to fit, oldest first."""

    def first(offending: np.ndarray) -> str:
        row, column = np.argwhere(offending)[0]
        return f"Line {data.lines[row]}, column {data.names[column]!r}"

    values, gaps = data.values, np.isnan(data.values)
    if gaps.any() and missing == "raise":
        raise ValueError(
            f"{first(gaps)} has no value; --missing impute uses incomplete rows, of which there "
            f"are {gaps.any(1).sum()}. --missing drop and --missing pairwise are quicker, but "
            "biased if the gaps depend on other columns."
        )
    if log_returns and data.levels:
        name = next(iter(data.levels))
        raise ValueError(f"Column {name!r} holds labels, but --log-returns needs prices.")
    if log_returns and (values <= 0).any():
        raise ValueError(
            f"{first(values <= 0)} has {values[values <= 0][0]:g}, but --log-returns needs "
            "positive prices."
        )
    if data.newest_first:
        tell("note", "The dates run backwards, so the rows were reversed.")
        values = values[::-1]
    if log_returns:
        # Before rows are dropped, so that no return spans a gap.
        values = np.diff(np.log(values), axis=0)
    if missing not in ("raise", "drop"):
        return values
    complete = ~np.isnan(values).any(1)
    if not complete.all():
        kind = "returns" if log_returns else "data"
        tell("note", f"Dropped {(~complete).sum()} incomplete of {len(values)} rows of {kind}.")
    return values[complete]


def _require_unbroken(data: DataFile) -> None:
    complete = np.flatnonzero(~np.isnan(data.values).any(1))
    before_gaps = complete[:-1][np.diff(complete) > 1]
    if before_gaps.size:
        row = before_gaps[0]
        raise ValueError(
            f"Line {data.lines[row + 1]} is incomplete, and dropping it would splice the time "
            "series of an arma_garch margin; fill the gap."
        )


def _assignments(items: Sequence[str] | None, option: str) -> dict[str, str]:
    parts = [item.rpartition("=") for item in items or ()]
    for name, _, value in parts:
        if not (name and value):
            raise ValueError(f"{option} takes NAME=VALUE; got {name or value!r}.")
    return {name: value for name, _, value in parts}


def _type(text: str) -> str | list[Label]:
    return as_labels(text.split(",")) if "," in text else text.lower()


def _bounds(text: str) -> tuple[float | None, ...]:
    try:
        lower, upper = (float(end) if end else None for end in text.split(":"))
    except ValueError:
        raise ValueError(f"--bounds takes NAME=LOW:HIGH, such as age=18:; got {text!r}.") from None
    return lower, upper


def _words(items: Sequence[str]) -> list[str]:
    return [word.strip().lower() for item in items for word in item.split(",") if word.strip()]


def _margins(names: Sequence[str], items: Sequence[str], discrete: list[int]) -> str | list[str]:
    parts = [item.rpartition("=") for item in items]
    general = [family.lower() for _, equals, family in parts if not equals] or ["auto"]
    if len(general) > 1:
        raise ValueError(f"--margins takes one family for all columns; got {general}.")
    own = {
        place: family.lower()
        for columns, _, family in parts
        for place in pick(names, [columns], "--margins")
    }
    if not own:
        return general[0]
    return [own.get(k, "auto" if k in discrete else general[0]) for k in range(len(names))]
