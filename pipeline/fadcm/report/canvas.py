"""The style of all figures: narrow enough for a phone, and readable without colour."""

from __future__ import annotations

import io
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, without its faint yellow. Dashes differ too.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
DASHES = ["-", (0, (5, 2)), (0, (1.2, 1.2)), (0, (6, 1.5, 1.5, 1.5))]
_DRAWING = threading.Lock()  # Matplotlib's settings belong to the whole process
GREY = "#666666"
_WIDTH = 5.0
_LEGEND_LINE = 0.22
_STYLE: Any = {
    "font.family": "sans-serif",
    "font.size": 10.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "fadcm",
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "legend.handlelength": 2.8,
}


class Chart(NamedTuple):
    name: str
    title: str
    draw: Callable[[Axes], None]
    plot_height: float = 2.6  # in inches


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def line_with_band(axes: Axes, x: Any, rows: pl.DataFrame, y: str, label: str | None, **look: Any) -> None:
    values, low, high = (rows[name].cast(pl.Float64).to_numpy() for name in (y, "low", "high"))
    axes.plot(x, values, label=label and " ".join(label.lstrip("_")[:60].split()), **look)
    if not np.isnan(low).all():
        axes.fill_between(x, low, high, color=look["color"], alpha=0.16, linewidth=0)


def render(chart: Chart, synthetic: bool) -> str:
    """The chart as SVG. Margins are set by hand: a layout engine would draw everything twice."""
    with _DRAWING, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, in its own fonts
        figure = Figure()
        axes = figure.add_axes((0, 0, 1, 1))
        chart.draw(axes)
        labels = axes.get_legend_handles_labels()[1]
        columns = 2 if max(map(len, labels), default=0) <= 20 else 1
        legend_lines = math.ceil(len(labels) / columns)
        below = 0.6 + _LEGEND_LINE * legend_lines + 0.05
        height = below + chart.plot_height + 0.4
        figure.set_size_inches(_WIDTH, height)
        axes.set_position((0.16, below / height, 0.79, chart.plot_height / height))
        title = f"{chart.title} (synthetic)" if synthetic else chart.title
        figure.text(0.01, 1 - 0.2 / height, title, weight="bold")
        if labels:
            figure.legend(
                loc="upper left",
                bbox_to_anchor=(0.12, (below - 0.48) / height),
                ncols=columns,
                labelspacing=0.4,
            )
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return svg.getvalue()[svg.getvalue().index("<svg") :]
