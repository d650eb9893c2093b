"""The speed-ups that `benchmarks.speed` printed, as a chart."""

import re
from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure

_TABLE = re.compile(r"^\| ([^,|]+), (\w+) \|.*Speed-up \|\n.*\n((?:\|.*\n?)+)", re.M)


def rounded(ratio):
    """A speed-up as the chart and the README give it."""
    return f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.1f}"


def draw_chart(markdown, path):
    speed_ups = defaultdict(dict)  # by data, then by work
    for state, data, rows in _TABLE.findall(markdown):
        for work, ratio in re.findall(r"^\| (.*?) \|.*\| ([\d.]+)x \|$", rows, re.M):
            speed_ups[data][f"{state}: {work.partition(' (')[0]}"] = float(ratio)
    works = list(dict.fromkeys(work for own in speed_ups.values() for work in own))

    figure = Figure(figsize=(9, 0.9 + 0.42 * len(works)), layout="constrained")
    ax, height = figure.subplots(), 0.8 / len(speed_ups)
    for k, (data, own) in enumerate(speed_ups.items()):
        places = np.array([works.index(work) for work in own]) - 0.4 + (k + 0.5) * height
        ratios = np.array([*own.values()])
        bars = ax.barh(places, ratios - 1, height, left=1, label=data)
        ax.bar_label(bars, [rounded(x) for x in ratios], padding=3, size=8)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlim=(0.3, 1500), xlabel="times as fast as pyvinecopulib")
    ax.set_xticks([1, 10, 100, 1000], ["1", "10", "100", "1000"])
    ax.set_yticks(range(len(works)), works)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)
