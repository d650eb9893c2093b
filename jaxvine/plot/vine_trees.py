"""A vine's trees."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from jaxvine.fitting.unwrapping import Subject, vine_of
from jaxvine.kernels.placement import placed
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.tau_gradient import taus_of
from jaxvine.plot.canvas import DATA, GUIDE, MODEL, PLAIN, axes_at, single_axes, sized_figure
from jaxvine.plot.subjects import chosen_levels, pair_label, shortened, variable_labels
from jaxvine.plot.tree_layout import place
from jaxvine.structure.edges import Edge

_NODE_POINTS, _EDGE_POINTS, _TITLE_INCHES = 10.5, 8.5, 0.35
_MOST_VARIABLES = 100
_CENTRED: dict[str, Any] = PLAIN | {"ha": "center", "va": "center"}
_ON_EDGE: dict[str, Any] = _CENTRED | {"va": "center_baseline", "rotation_mode": "anchor"}


@placed
def tree(model: Subject, level: int = 0, *, ax: Axes | None = None) -> Axes:
    """One tree of a vine, with each edge's family and Kendall's tau.

    An edge's width grows with |tau|. It is blue for positive dependence, orange for negative
    dependence, and dashed for independence.

    Args:
        model: A vine, a model that is built on one, or a result or posterior that holds either.
        level: The tree, counted from 0.
        ax: Where to draw. Text shrinks to fit; by default a new figure has the size it needs.

    Returns:
        The axes that were drawn on.
    """
    vine = vine_of(model)
    (level,) = chosen_levels([level], vine, 1, "level")
    if ax is None:
        return trees(vine, levels=[level]).axes[0]
    _Drawing(vine, level).draw(single_axes(ax))
    return ax


@placed
def trees(
    model: Subject, *, levels: Sequence[int] | None = None, figure: Figure | None = None
) -> Figure:
    """Several trees of a vine, each as `tree` draws it.

    Args:
        model: A vine, a model that is built on one, or a result or posterior that holds either.
        levels: The trees, counted from 0; by default the first four.
        figure: An empty figure to draw on. It is resized.

    Returns:
        The figure, with axes for each tree.
    """
    vine = vine_of(model)
    drawings = [_Drawing(vine, level) for level in chosen_levels(levels, vine, 4, "levels")]
    across = math.ceil(math.sqrt(len(drawings)))
    rows = [drawings[k : k + across] for k in range(0, len(drawings), across)]
    width = max(drawing.size[0] for drawing in drawings)
    heights = [max(drawing.size[1] for drawing in row) + _TITLE_INCHES for row in rows]
    figure = sized_figure(figure, across * width, sum(heights))
    for row, height, bottom in zip(rows, heights, np.cumsum(heights), strict=True):
        for column, drawing in enumerate(row):
            room = height - _TITLE_INCHES
            drawing.draw(axes_at(figure, column * width, bottom - room, width, room))
    return figure


def _node_name(edge: Edge, names: Sequence[str]) -> str:
    first, second = (names[v] for v in edge.conditioned)
    given = [names[v] for v in edge.conditioning_set]
    if len("".join(given)) > 60:
        given = [f"{len(given)} others"]
    lines = [f"{first},{second}"] if len(first + second) <= 12 else [f"{first},", second]
    for index, name in enumerate(given):
        if index and len(lines[-1] + name) < 12 + len(given):
            lines[-1] += f",{name}"
        else:
            lines.append(name if index else f"| {name}")
    return "\n".join(lines)


def _extent(text: str, points: float) -> tuple[float, float]:
    font, lines = FontProperties(size=points), text.split("\n")
    widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
    return max(widths) / 72, 1.25 * points * len(lines) / 72


class _Drawing:
    """One tree, laid out in inches around the origin. An independence edge has a tau of `None`."""

    def __init__(self, vine: VineCopula, level: int) -> None:
        if vine.dim > _MOST_VARIABLES:
            raise ValueError(
                f"Trees are drawn for up to {_MOST_VARIABLES} variables; got {vine.dim}."
            )
        names = [shortened(name, 20) for name in variable_labels(vine.names, vine.dim)]
        plan = vine.layout.plan
        edges = plan.trees[level] if plan.trees else np.zeros(0, int)
        links = plan.inputs[edges]
        if level:
            # Inputs count the variables, and then two outputs for each edge. Here nodes are edges.
            links = (links - vine.dim) // 2 - plan.starts[level - 1]
            names = [_node_name(edge, names) for edge in vine.structure.trees[level - 1]]
        pairs = [vine.arrays.pair(edge) for edge in edges]
        taus = [
            None if pair.is_independence else tau
            for pair, tau in zip(pairs, taus_of(pairs).tolist(), strict=True)
        ]
        labels = [
            "" if tau is None else f"{pair_label(pair)}\n{tau:z.2f}"
            for pair, tau in zip(pairs, taus, strict=True)
        ]
        boxes = np.array([_extent(name, _NODE_POINTS) for name in names]) / 2 + 0.05
        widths = np.array([max(0.5, _extent(label, _EDGE_POINTS)[0] + 0.1) for label in labels])
        nodes, anchors = place(links, np.hypot(*boxes.T), widths)
        low, high = (nodes - boxes).min(0), (nodes + boxes).max(0)
        centre, self.size = (low + high) / 2, np.maximum(high - low + 0.4, [1.5, 0])
        self.level, self.names, self.nodes = level, names, nodes - centre
        self.edges = list(zip(self.nodes[links], anchors - centre, labels, taus, strict=True))

    def draw(self, ax: Axes) -> None:
        room = np.array(ax.bbox.size) / ax.figure.dpi
        zoom = min(1.0, *(room / self.size))
        half_width, half_height = room / zoom / 2
        ax.set(xlim=(-half_width, half_width), ylim=(-half_height, half_height), aspect="equal")
        ax.set_axis_off()
        ax.set_title(f"Tree {self.level}")
        for ends, anchor, label, tau in self.edges:
            if tau is None:
                ax.plot(*ends.T, color=GUIDE, linestyle="--", linewidth=0.8 * zoom)
                continue
            ax.plot(
                *ends.T, color=MODEL if tau < 0 else DATA, linewidth=(0.6 + 4 * abs(tau)) * zoom
            )
            dx, dy = ends[1] - ends[0]
            # Along the edge, but never upside down.
            angle = (math.degrees(math.atan2(dy, dx)) + 80) % 180 - 80
            upward = np.array([-math.sin(math.radians(angle)), math.cos(math.radians(angle))])
            for side, line in zip((1, -1), label.split("\n"), strict=True):
                x, y = anchor + side * upward * (0.08 + 0.028 * abs(tau))
                ax.text(x, y, line, rotation=angle, size=_EDGE_POINTS * zoom, **_ON_EDGE)
        box = {"boxstyle": "round,pad=0.35", "facecolor": "#eef3f8", "edgecolor": "#44546a"}
        for (x, y), name in zip(self.nodes, self.names, strict=True):
            ax.text(
                x, y, name, size=_NODE_POINTS * zoom, bbox={**box, "lw": 0.8 * zoom}, **_CENTRED
            )
