"""Tables of results, as text and as HTML."""

import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxvine.core.model import Block, Outline
from jaxvine.core.protocol import effective_parameters


class Summary(str):
    """A report: plain text, which notebooks show as a table."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def number(value: Any, digits: int = 4) -> str:
    """A table cell for a number; a dash for NaN."""
    value = float(value)
    if value != value:
        return "-"
    return (
        f"{value:.{digits}f}" if value == 0 or 10**-digits <= abs(value) < 1e6 else f"{value:.2e}"
    )


def report(
    title: str,
    facts: Mapping[str, str],
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    notes: Sequence[str] = (),
    text_columns: int = 1,
) -> Summary:
    """Lay out a title, facts, a table and notes. The first `text_columns` align left."""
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

    def html_row(cells: Sequence[str], tag: str, left: int) -> str:
        sides = ("left" if k < left else "right" for k in range(len(cells)))
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
        )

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


def figure(value: float, block: Block) -> str:
    """`number`, for a parameter. Four decimals would leave one digit of a daily return's scale."""
    has_units = block.owner is not None and not block.owner.is_copula
    return f"{value:.3e}" if has_units and 0 < abs(value) < 0.01 else number(value)


def parameter_table(
    outline: Outline,
    header: Sequence[str],
    cells: Callable[[int, Block], Sequence[str]],
    tau_header: Sequence[str],
    tau_cells: Callable[[Any, slice], Sequence[str]],
) -> tuple[list[str], list[list[str]], int]:
    """The header, a row for each parameter, and the number of columns that hold text.

    Args:
        outline: The model's arrangement.
        header: What `cells` gives for the parameter with a given number, in its block.
        tau_header: What `tau_cells` gives for a pair copula and the places of its parameters.
    """
    has_pairs = any(block.owner is not None and block.owner.is_copula for block in outline.blocks)
    names = [*outline.header, "parameter", *header, *(tau_header if has_pairs else ())]
    rows, start = list[list[str]](), 0
    for block in outline.blocks:
        owner, span = block.owner, slice(start, start := start + len(block.labels))
        own = [[label, *cells(k, block)] for k, label in enumerate(block.labels, span.start)]
        if owner is not None and not owner.is_copula and (spent := effective_parameters(owner)):
            own.append(["(effective)", number(spent, 1)])
        own = own or [[""] * (1 + len(header))]
        own[0] += tau_cells(owner, span) if owner is not None and owner.is_copula else ()
        for k, row in enumerate(own):
            row = [*([""] * len(block.place) if k else block.place), *row]
            rows.append(row + [""] * (len(names) - len(row)))
    return names, rows, len(outline.header) + 1
