"""A sweep along two axes, as heat maps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure

from micmac.plots.points import (
    CHANGES,
    MARKS,
    VALUES,
    grouped,
    is_numeric,
    mark_handles,
    marked,
    shown,
    tick_label,
)
from micmac.plots.style import grid, plain

_MOST_ROWS = 6
_MOST_TICKS = 10


def heat_map_axes(statistics: pd.DataFrame, varied: list[str]) -> list[str]:
    """The two that vary, or else the only two that are numbers; if they fill most of a grid."""
    pair = varied if len(varied) == 2 else [a for a in varied if is_numeric(statistics[a])]
    if len(pair) != 2:
        return []
    panels = grouped(statistics, [axis for axis in varied if axis not in pair])
    cells = len(panels) * np.prod([statistics[axis].nunique(dropna=False) for axis in pair])
    return pair if len(panels) <= _MOST_ROWS and cells / 2 < len(statistics) <= cells else []


def heat_maps(statistics: pd.DataFrame, pair: list[str], others: list[str]) -> Figure:
    """A row for each value of any other axes, and one more for the changes from a baseline."""
    kinds = [VALUES, CHANGES] if "baseline" in statistics else [VALUES]
    rows = [(*group, kind) for group in grouped(statistics, others).items() for kind in kinds]
    figure, axes = grid(len(rows), len(VALUES), (4.6, 3.6))
    for panels, (title, points, quantities) in zip(axes, rows, strict=True):
        for panel, (column, name) in zip(panels, quantities.items(), strict=True):
            image = _draw(panel, points, pair, column)
            figure.colorbar(image, ax=panel, label=name)
            panel.set_title(title)
    if handles := mark_handles(statistics):
        figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure


def _draw(panel: Axes, points: pd.DataFrame, pair: list[str], column: str) -> Any:
    """Each cell is one point, whatever the spacing of the values."""
    (x, across), (y, up) = (
        pd.factorize(points[axis].fillna("default"), sort=is_numeric(points[axis])) for axis in pair
    )
    cells = np.full((len(up), len(across)), np.nan)
    cells[y, x] = values = shown(points, column)
    if column in ("sigma", "limit_median"):
        wide = values.min() > 0 and values.max() > 5 * values.min()
        look: dict[str, Any] = {"cmap": "viridis", "norm": LogNorm() if wide else Normalize()}
    else:  # a bias of under a tenth of sigma stays pale
        least = points.sigma.min() / 10 if column.startswith("bias") else 1e-3
        look = {
            "cmap": "RdBu_r",
            "norm": CenteredNorm(halfrange=np.fmax(values.abs().max(), least)),
        }
    image = panel.imshow(cells, origin="lower", aspect="auto", **look)
    for mark, marker in MARKS.items():
        at = marked(points, mark).to_numpy()
        panel.plot(x[at], y[at], color="0.25", linestyle="", **marker)
    for axis, name, levels in zip((panel.xaxis, panel.yaxis), pair, (across, up), strict=True):
        step = -(-len(levels) // _MOST_TICKS) if is_numeric(points[name]) else 1
        axis.set_ticks(range(0, len(levels), step), list(map(tick_label, levels[::step])))
        axis.set_label_text(plain(name))
    return image
