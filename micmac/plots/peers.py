"""Bias against sigma(r), for every method and sky."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from micmac.plots.style import add_footer, colour, grid, plain

_MARKERS = "os^Dv<>P"


def plot_peers(statistics: pd.DataFrame) -> Figure:
    """A colour for each method and a marker for each point. Error bars are those of the mean.

    The bias axis is linear within 1e-3 of zero, and logarithmic outside.
    """
    figure, ((axes,),) = grid(1, 1, (6.6, 4.0))
    colours = {name: colour(i) for i, name in enumerate(statistics.method.unique())}
    markers = {
        name: _MARKERS[i % len(_MARKERS)] for i, name in enumerate(statistics.point.unique())
    }
    for row in statistics.itertuples():
        look = {"color": colours[row.method], "marker": markers[row.point]}
        axes.errorbar(1e3 * row.sigma, 1e3 * row.bias, 1e3 * row.bias_error, capsize=2, **look)
    sigma = np.linspace(0, 1.1e3 * statistics.sigma.max())
    band = axes.fill_between(
        sigma, -sigma / 2, sigma / 2, color="0.88", zorder=0, label=r"|bias| $< \sigma(r)\,/\,2$"
    )
    axes.set_yscale("symlog", linthresh=1, subs=range(2, 10))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlim=sigma[[0, -1]], xlabel=r"$\sigma(r)$ / $10^{-3}$", ylabel=r"bias / $10^{-3}$")
    handles = [Line2D([], [], color=c, linewidth=5, label=name) for name, c in colours.items()]
    handles += [
        Line2D([], [], color="0.3", marker=marker, linestyle="", label=plain(name))
        for name, marker in markers.items()
    ]
    figure.legend(handles=[*handles, band], loc="outside right upper")
    return add_footer(figure, [{"templates": statistics.templates.iloc[0].split(" (")[0]}])
