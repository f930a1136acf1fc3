"""Plots of a sweep or an ensemble."""

import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from pandas.api.types import is_any_real_numeric_dtype
from scipy import stats

from micmac.diagnostics.ensemble import RANK_BINS, rank_counts
from micmac.plots.power import d_ell
from micmac.plots.style import (
    COLOURS,
    D_ELL,
    TRUTH,
    add_footer,
    colour,
    grid,
    label_multipoles,
    plain,
    save,
)

_ENSEMBLE = 10  # realisations, from which their distribution is worth a plot
_MAX_PANELS = 12
_LEVEL_LABELS = 4  # the most that fit side by side
_MARKS: dict[str, dict[str, Any]] = {
    "poor fit": {"marker": "o", "markersize": 6, "markerfacecolor": "white"},
    "runaway": {"marker": "x", "markersize": 7},
}
_LINES = ("-", "--", ":", "-.")


def plot_survey(
    table: pd.DataFrame,
    statistics: pd.DataFrame,
    residuals: pd.DataFrame,
    folder: Path,
    axes: list[str],
    against: str | None,
    paper_limit: float | None,
) -> None:
    varied = [axis for axis in axes if statistics[axis].nunique(dropna=False) > 1]
    figures = {}
    for axis in [against] if against else varied:
        follows = "patches" if against == "n_patches" else axis  # so it draws no line of its own
        others = [name for name in varied if name not in (axis, follows)]
        figures["along_" + re.sub(r"\W", "_", axis)] = _along(statistics, axis, others)
    if statistics.realisations.min() >= _ENSEMBLE:
        shown = statistics.head(_MAX_PANELS)
        titles = {row["point"]: _title(row, varied) for row in shown.to_dict("records")}
        figures["ranks"] = _ranks(table, titles)
        figures["limits"] = _limits(table, titles, paper_limit)
        figures["residuals"] = _residuals(residuals, titles)
    labels = [{"templates": name} for name in table.templates.unique()]
    for name, figure in figures.items():
        save(add_footer(figure, labels), folder / f"{name}.png")


def _describe(row: Any, keys: list[str]) -> str:
    def text(key: str) -> str:
        value = row[key]
        shown = f"{value:g}" if isinstance(value, float) else str(value)
        return shown if key in ("label", "sky", "experiment", "method") else f"{key} = {shown}"

    return plain(", ".join(text(key) for key in keys if pd.notna(row[key])))


def _title(row: Any, keys: list[str]) -> str:
    count = row["runaways"] or row["poor_fits"]
    mark = f" ({row['status'].upper()}: {count} of {row['realisations']})" if count else ""
    return _describe(row, keys) + mark


def _tick_label(value: object) -> str:
    return plain(textwrap.fill(str(value), 14, break_long_words=False))


def _along(statistics: pd.DataFrame, axis: str, others: list[str]) -> Figure:
    """Bias and sigma(r), one line for each value of the other axes.

    A lone realisation's error bar is its sigma(r); an ensemble's is the error of its mean. A poor
    fit is hollow. A runaway has no value to show, and is a cross above the panel.
    """
    figure, ((bias, sigma),) = grid(1, 2, (5.2, 3.8))
    numeric = is_any_real_numeric_dtype(statistics[axis]) and statistics[axis].notna().all()
    lines = statistics.groupby(
        [_describe(row, others) for row in statistics.to_dict("records")], sort=False
    )
    handles = []
    for index, (label, rows) in enumerate(lines):
        rows = rows.sort_values(axis) if numeric else rows
        x = rows[axis] if numeric else rows[axis].fillna("default").map(_tick_label)
        look: dict[str, Any] = {"color": colour(index), "marker": "o", "markersize": 4}
        look["linestyle"] = _LINES[index // len(COLOURS) % len(_LINES)]
        _draw_line(bias, sigma, x, rows, look)
        handles.append(Line2D([], [], label=label, **look))
    handles = handles if others else []
    handles += [
        Line2D([], [], color="0.25", linestyle="", label=status, **_MARKS[status])
        for status in _MARKS
        if (statistics.status == status).any()
    ]
    _scale_axes(bias, sigma, statistics[statistics.status != "runaway"])
    for panel, name in (bias, r"bias: mean $r$ $-$ input"), (sigma, r"$\sigma(r)$"):
        panel.set(xlabel=plain(axis.replace("n_patches", "number of patches")), ylabel=name)
        if numeric and 0 < 10 * statistics[axis].min() < statistics[axis].max():
            panel.set_xscale("log")
        if not numeric:
            panel.margins(x=0.15)
        if not numeric and statistics[axis].nunique() > _LEVEL_LABELS:
            panel.tick_params(axis="x", labelrotation=90)
    if handles:
        figure.legend(handles=handles, loc="outside right upper")
    return figure


def _draw_line(
    bias: Axes, sigma: Axes, x: pd.Series, rows: pd.DataFrame, look: dict[str, Any]
) -> None:
    runaway, poor = rows.status == "runaway", rows.status == "poor fit"
    y, error, width = (
        c.mask(runaway) for c in (rows.bias, rows.bias_error.fillna(rows.sigma), rows.sigma)
    )
    bias.errorbar(x, y, error, capsize=2, **look)
    sigma.plot(x, width, **look)
    marked: dict[str, Any] = look | {"linestyle": "", "zorder": 3}
    for panel, values in (bias, y), (sigma, width):
        if poor.any():
            panel.plot(x[poor], values[poor], **marked | _MARKS["poor fit"])
        if runaway.any():
            above: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "clip_on": False}
            panel.plot(x[runaway], [1.03] * runaway.sum(), **marked | _MARKS["runaway"] | above)


def _scale_axes(bias: Axes, sigma: Axes, statistics: pd.DataFrame) -> None:
    if statistics.empty:
        return
    bias.axhline(0, **TRUTH)
    if statistics.bias.abs().max() > 10 * statistics.sigma.min():
        bias.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(statistics.sigma.min())))
        bias.set_ylim(
            min(bias.dataLim.ymin, 0) - statistics.sigma.min(), 2 * abs(bias.dataLim.ymax)
        )
    if statistics.sigma.max() > 5 * statistics.sigma.min():
        sigma.set_yscale("log")
    else:
        sigma.set_ylim(0, 1.1 * statistics.sigma.max())


def _panels(titles: dict[int, str], height: float = 3.0) -> tuple[Figure, dict[int, Any]]:
    columns = min(len(titles), 2 if len(titles) <= 4 else 3)
    figure, axes = grid(-(-len(titles) // columns), columns, (4.8, height))
    for panel in axes.flat[len(titles) :]:
        panel.set_axis_off()
    for panel, title in zip(axes.flat, titles.values(), strict=False):
        panel.set_title(title)
    return figure, dict(zip(titles, axes.flat, strict=False))


def _ranks(table: pd.DataFrame, titles: dict[int, str]) -> Figure:
    figure, panels = _panels(titles)
    for point, panel in panels.items():
        ranks = table.loc[table.point == point, "rank"].to_numpy()
        panel.stairs(
            rank_counts(ranks),
            np.linspace(0, 1, RANK_BINS + 1),
            fill=True,
            color=colour(0),
            alpha=0.75,
        )
        band = stats.binom.interval(0.95, len(ranks), 1 / RANK_BINS)
        panel.axhspan(*band, color="0.85", zorder=0, label="95% of uniform ranks")
        panel.set(xlim=(0, 1), xlabel="share of draws below the input $r$", ylabel="realisations")
        panel.margins(y=0.18)
    next(iter(panels.values())).legend(loc="upper center")
    return figure


def _limits(table: pd.DataFrame, titles: dict[int, str], paper_limit: float | None) -> Figure:
    figure, panels = _panels(titles, 3.4)
    for point, panel in panels.items():
        limits = np.sort(table.loc[table.point == point, "r_q95"])
        panel.ecdf(limits, color=colour(0), label=f"{len(limits)} realisations")
        if paper_limit:
            panel.axvline(paper_limit, **TRUTH, label="the paper's")
        panel.set(xlabel="95% upper limit on $r$", ylabel="share with a lower limit")
        panel.legend(loc="lower right")
    return figure


def _residuals(residuals: pd.DataFrame, titles: dict[int, str]) -> Figure:
    """A systematic residual under its own noise scatters about zero, so its size is drawn."""
    figure, panels = _panels(titles, 3.6)
    names = {
        "total": "total",
        "statistical": "foreground, statistical",
        "systematic": "foreground, systematic (absolute)",
    }
    top = 2 * d_ell(residuals.ell, residuals.total).max()
    shared_range = (1e-7 * top, top)
    for point, panel in panels.items():
        rows = residuals[residuals.point == point]
        for index, (column, name) in enumerate(names.items()):
            panel.loglog(
                rows.ell, d_ell(rows.ell, rows[column].abs()), color=colour(index), label=name
            )
        panel.set(ylabel=f"$BB$:  {D_ELL}", ylim=shared_range)
        label_multipoles(panel)
    next(iter(panels.values())).legend()
    return figure
