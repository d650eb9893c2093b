"""Tables of results, as text, as HTML and as data frames."""

import html
import itertools
import math
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, SupportsFloat, cast

from jaxvine.core.estimable import Block, Outline
from jaxvine.data.frames import Native
from jaxvine.pairs.base import AbstractPairCopula

_LONG = 40
"""A table of more rows shows only its first trees."""
_SHOWN = 30
"""The most rows of those trees, unless the first alone has more."""


class Entry(str):
    """The text of a table's cell, with the `value` that a data frame has in its place."""

    value: object

    def __new__(cls, text: str, value: object = None) -> Self:
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


class Summary(str):
    """A report: plain text, which notebooks show as a table."""

    _html: str
    _header: Sequence[str]
    _rows: Sequence[Sequence[str]]

    def to_pandas(self) -> Native:
        """The whole table as a pandas data frame, also where the text shows only the first trees.

        Returns:
            The rows and columns of the table. Numbers have all their digits, and each row
            repeats its edge, family and tau.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        frame = pandas.DataFrame([map(_value, row) for row in self._rows], columns=self._header)
        if "tree" in frame and all(str(tree).isdigit() for tree in frame["tree"]):
            frame["tree"] = frame["tree"].astype(int)
        return frame

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _value(cell: str) -> Any:
    return cell.value if isinstance(cell, Entry) else cell or math.nan


def number(value: SupportsFloat, digits: int = 4) -> Entry:
    """A table cell for a number; a dash for NaN."""
    value = float(value)
    if math.isnan(value):
        return Entry("-", value)
    is_moderate = value == 0 or 10**-digits <= abs(value) < 1e6
    return Entry(f"{value:.{digits}f}" if is_moderate else f"{value:.2e}", value)


def _abridged(
    header: Sequence[str], rows: Sequence[Sequence[str]], trees: Sequence[int | None]
) -> tuple[Sequence[Sequence[str]], list[str]]:
    """The rows of the first trees and of no tree, and lines that sum up the others."""
    sizes = Counter(tree for tree in trees if tree is not None)
    first, *later = sorted(sizes) or [0]
    room = _SHOWN - sizes[first]
    hidden = [tree for tree in later if (room := room - sizes[tree]) < 0]
    if len(rows) <= _LONG or not hidden:
        return rows, []
    placed = list(zip(rows, trees, strict=True))
    shown = [row for row, tree in placed if tree not in hidden]
    rest = [dict(zip(header, row, strict=True)) for row, tree in placed if tree in hidden]
    which = f"Trees {hidden[0]} to {hidden[-1]}" if hidden[1:] else f"Tree {hidden[0]}"
    advice = "summary(full=True) and summary().to_pandas() have every row."
    return shown, [*_digest(which, rest), advice]


def _digest(which: str, rows: Sequence[Mapping[str, str]]) -> list[str]:
    """How many edges these rows have, the strongest of them, and their commonest families."""
    edges = [row for row in rows if row.get("tau")]
    if not edges:
        return [f"{which}: {len(rows)} more rows."]
    strongest = max(abs(_value(row["tau"])) for row in edges)
    # A rotation follows the family's name after a space.
    families = Counter(row["family"].partition(" ")[0] for row in edges)
    commonest = dict(families.most_common(4))
    counts = [f"{count} {family}" for family, count in commonest.items()]
    others = len(edges) - sum(commonest.values())
    return [
        f"{which}: {len(edges)} more edges, whose largest |tau| is {strongest:.3f};",
        ", ".join(counts) + (f" and {others} others." if others else "."),
    ]


def report(
    title: str,
    facts: Mapping[str, str],
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    notes: Sequence[str] = (),
    text_columns: int = 1,
    trees: Sequence[int | None] | None = None,
) -> Summary:
    """Lay out a title, facts, a table and notes. The first `text_columns` align left.

    With the `trees` of its rows, a long table shows the first trees and a digest of the rest.
    """
    whole = rows
    if trees is not None:
        rows, digest = _abridged(header, rows, trees)
        notes = [*digest, *notes]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        return "  ".join(
            cell.ljust(width) if k < text_columns else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(cells, widths, strict=True))
        ).rstrip()

    width, label_width = max(len(line(header)), len(title)), max(map(len, facts), default=0) + 1
    head = [f"{label + ':':{label_width}} {value}" for label, value in facts.items()]
    lines = [title, "=" * width, *head, *(["=" * width] if head else []), line(header), "-" * width]
    summary = Summary("\n".join([*lines, *map(line, rows), "=" * width, *notes]).lstrip("\n"))
    summary._header, summary._rows = header, whole

    def html_row(cells: Sequence[str], tag: str, left: int) -> str:
        sides = ("left" if k < left else "right" for k in range(len(cells)))
        pairs = zip(map(html.escape, cells), sides, strict=True)
        tags = (f'<{tag} style="text-align:{side}">{text}</{tag}>' for text, side in pairs)
        return f"<tr>{''.join(tags)}</tr>"

    # The classes keep MathJax from reading a dollar sign in a name as mathematics.
    summary._html = "".join(
        [
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<strong>{html.escape(title)}</strong><table>",
            *(html_row(fact, "td", 2) for fact in facts.items()),
            f"</table><table><thead>{html_row(header, 'th', text_columns)}</thead><tbody>",
            *(html_row(row, "td", text_columns) for row in rows),
            "</tbody></table>",
            *(f"<p>{html.escape(note)}</p>" for note in notes),
            "</div>",
        ]
    )
    return summary


def figure(value: float, block: Block) -> Entry:
    """`number`, for a parameter. Four decimals would leave one digit of a daily return's scale."""
    has_units = block.owner is not None and not block.owner.is_copula
    is_small = has_units and 0 < abs(value) < 0.01
    return Entry(f"{value:.3e}", float(value)) if is_small else number(value)


class ParameterTable(NamedTuple):
    """The arguments of `report` with these names."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int
    trees: list[int | None]


def parameter_table(
    outline: Outline,
    header: Sequence[str],
    cells: Callable[[int, Block], Sequence[str]],
    tau_header: Sequence[str],
    tau_cells: Callable[[Sequence[AbstractPairCopula], Sequence[slice]], Iterable[Sequence[str]]],
    shown: Container[int] | None = None,
) -> ParameterTable:
    """A row for each parameter, and for each edge or margin that has none.

    Args:
        outline: The model's arrangement.
        header: What `cells` gives for the parameter with a given number, in its block.
        tau_header: What `tau_cells` gives for each of some pairs, whose parameters' places follow.
        shown: The parameters whose blocks have rows; by default all.
    """
    has_pairs = any(block.owner is not None and block.owner.is_copula for block in outline.blocks)
    names = [*outline.header, "parameter", *header, *(tau_header if has_pairs else ())]
    table = ParameterTable(names, [], len(outline.header) + 1, [])
    ends = itertools.accumulate((len(block.labels) for block in outline.blocks), initial=0)
    blocks = [
        (block, slice(start, stop))
        for block, (start, stop) in zip(outline.blocks, itertools.pairwise(ends), strict=True)
        if shown is None or any(k in shown for k in range(start, stop))
    ]
    owners = [(block.owner, span) for block, span in blocks if block.owner is not None]
    pairs = [cast(AbstractPairCopula, owner) for owner, _ in owners if owner.is_copula]
    tau_rows = iter(tau_cells(pairs, [span for owner, span in owners if owner.is_copula]))
    for block, span in blocks:
        owner = block.owner
        own = [[label, *cells(k, block)] for k, label in enumerate(block.labels, span.start)]
        if owner is not None and not owner.is_copula and (spent := owner.nonparametric_df()):
            own.append(["(effective)", number(spent, 1)])
        taus = next(tau_rows) if owner is not None and owner.is_copula else ()
        for k, row in enumerate(own or [[""]]):
            # The text says once what all rows of a block share.
            before, after = (
                [Entry("", _value(cell)) if k else cell for cell in shared]
                for shared in (block.place, taus)
            )
            row = [*before, *row, *[""] * (1 + len(header) - len(row)), *after]
            table.rows.append(row + [""] * (len(names) - len(row)))
            table.trees.append(block.tree_of(k))
    return table
