"""The bias, sigma(r) and the total error of r, for every method and sky."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from micmac.plots.style import add_footer, colour, grid, plain

_PANELS = {"bias": "bias", "sigma": r"$\sigma(r)$", "rms_error": "total rms error"}


def plot_peers(statistics: pd.DataFrame) -> Figure:
    """A row of bars for each method, and a colour for each sky. An error bar is the mean's."""
    figure, (panels,) = grid(1, len(_PANELS), (2.9, 3.2))
    methods, skies = list(statistics.method.unique()), statistics.groupby("point", sort=False)
    height = 0.8 / len(skies)
    for index, (sky, rows) in enumerate(skies):
        places = rows.method.map(methods.index) + height * (index - (len(skies) - 1) / 2)
        for axes, column in zip(panels, _PANELS, strict=True):
            errors = 1e3 * rows.bias_error if column == "bias" else None
            look = {"color": colour(index), "label": plain(str(sky))}
            axes.barh(places, 1e3 * rows[column], height, xerr=errors, **look)
    names = [plain(name.replace("NILC", "plain NILC")) for name in methods]
    for axes, label in zip(panels, _PANELS.values(), strict=True):
        axes.set_yticks(np.arange(len(names)), names if axes is panels[0] else [""] * len(names))
        axes.set(xlabel=f"{label} / $10^{{-3}}$", ylim=(len(names) - 0.5, -0.5))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=len(skies)
    )
    return add_footer(figure, [{"templates": statistics.templates.iloc[0].split(" (")[0]}])
