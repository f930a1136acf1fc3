"""A release's limit on r against the width of the SED prior."""

import pandas as pd
from matplotlib.figure import Figure

from micmac.plots.style import add_footer, colour, grid, plain
from micmac.records import Json


def plot_limits(table: pd.DataFrame, published: Json | None) -> Figure:
    """Error bars and the band are Monte Carlo errors. A ring marks chains that did not converge."""
    figure, ((axes,),) = grid(1, 1, (5.6, 3.8))
    free = table[table.method != "parametric"].sort_values("sed_prior")
    look = {"color": colour(0), "marker": "o", "markersize": 4, "capsize": 2}
    label = "free SEDs (bars: Monte Carlo error)"
    axes.errorbar(free.sed_prior, free.limit_95, free.limit_error, label=label, **look)
    if len(short := free[~free.converged]):
        ring = {"color": "red", "markersize": 10, "fillstyle": "none", "label": "not converged"}
        axes.plot(short.sed_prior, short.limit_95, "o", **ring)
    for row in table[table.method == "parametric"].itertuples():
        label = "parametric model" + ("" if row.converged else ", not converged")
        axes.axhline(row.limit_95, color=colour(1), linewidth=1.2, label=label)
        ends = row.limit_95 - row.limit_error, row.limit_95 + row.limit_error
        axes.axhspan(*ends, color=colour(1), alpha=0.2, linewidth=0)
    if published:
        line = {"color": "black", "linestyle": "--", "linewidth": 1.1}
        axes.axhline(published["limit"], label=plain(published["label"]), **line)
    axes.set(
        xscale="log", xlabel="relative width of the SED prior", ylabel="95% upper limit on $r$"
    )
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(loc="lower right")
    return add_footer(figure, [{"release": table.release.iloc[0]}])
