"""The best design for a budget, beside the one that the search began from."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from micmac.config.project import PlotStyle
from micmac.plots.style import add_footer, colour, grid, house_style
from micmac.records import Json

_ERRORS = {"sigma": r"$\sigma(r)$", "total": r"$\sqrt{\mathrm{bias}^2 + \sigma^2}$"}


def design_figure(summary: Json, channels: pd.DataFrame, style: PlotStyle) -> Figure:
    percent = 100 / summary["budget"]
    panels = {
        "share of the budget [%]": {
            "start": channels.start * percent,
            "best": channels.best * percent,
        },
        "fall in the error [%] for\n1% more budget there": {
            "start": channels.start_worth,
            "best": channels.worth,
        },
        "rise in the error [%]": {
            "best, with this share halved": 100 * channels.halved,
            "doubled": 100 * channels.doubled,
        },
    }
    with house_style(style):
        size = (max(5.4, 0.45 * len(channels)), 2.1)
        figure, axes = grid(len(panels), 1, size, sharex=True)
        x = np.arange(len(channels))
        for row, (panel, (name, bars)) in enumerate(zip(axes.flat, panels.items(), strict=True)):
            colours = ("0.7", colour(0)) if row < 2 else (colour(1), colour(2))
            for side, (label, values), c in zip((-1, 1), bars.items(), colours, strict=True):
                panel.bar(x + 0.2 * side, values, 0.4, color=c, label=label)
            panel.axhline(0, color="black", linewidth=0.6)
            panel.set_ylabel(name)
            panel.margins(y=0.28)
            panel.legend(loc="upper center", ncols=2)
        axes[-1, 0].set_xticks(x, [f"{frequency:g}" for frequency in channels.frequency])
        axes[-1, 0].set_xlabel("frequency [GHz]")
        axes[0, 0].set_title(
            f"{_ERRORS[summary['objective']]} goes from {summary['start']:.3g} to "
            f"{summary['best']:.3g}: a gain of {summary['gain']:.1%}"
        )
        skies = {"sky": ", ".join(sky["sky"] for sky in summary["skies"])}
        return add_footer(figure, [summary["labels"] | skies])
