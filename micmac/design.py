"""The best sharing of a budget among an experiment's channels."""

import html
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from micmac.config.project import PlotStyle
from micmac.errors import InputError
from micmac.io.storage import write_csv, write_json
from micmac.io.text import locate
from micmac.records import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = ("design.json", "channels.csv", "design.png", "design.pdf")
_ERRORS = {"sigma": "sigma(r)", "total": "sqrt(bias^2 + sigma^2)"}


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """What `optimise` found. Printing it shows the gain, the channels and any warnings.

    Attributes
    ----------
    summary : dict
        The error on r at the `start` and at the `best` design; the `gain`, which is its fractional
        fall; each of the `skies` with its bias, sigma and limit; `converged`, and `warnings`.
    channels : pandas.DataFrame
        A row for each `frequency`, with its allocation at the `start` and at the `best`, its
        `depth`, its marginal `worth`, and the error's rise if it is `halved` or `doubled`.
        docs/designs.md explains them.
    """

    summary: Json
    channels: pd.DataFrame

    def __repr__(self) -> str:
        summary = self.summary
        lines = [
            f"{_ERRORS[summary['objective']]} goes from {summary['start']:.3g} to "
            f"{summary['best']:.3g}, a gain of {summary['gain']:.1%}"
        ]
        for sky in summary["skies"]:
            changes = (f"{k} {sky['start'][k]:.3g} to {sky['best'][k]:.3g}" for k in sky["start"])
            lines.append(f"{sky['sky']}: {', '.join(changes)}")
        shown = self.channels.drop(columns=["start_depth", "depth_scale"])
        percent = dict.fromkeys(["halved", "doubled"], "{:+.1%}".format)
        lines.append(shown.to_string(index=False, float_format="{:.4g}".format, formatters=percent))
        return "\n".join(lines + summary["notes"] + [f"WARNING: {w}" for w in summary["warnings"]])

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'

    def plot(self) -> "Figure":
        """Draw the allocation, each channel's marginal worth, and how flat the optimum is.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from micmac.plots.designs import design_figure  # matplotlib is slow to import

        return design_figure(self.summary, self.channels, PlotStyle())

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write design.json, channels.csv, and the plot as design.png and design.pdf.

        Parameters
        ----------
        folder : str or Path
            It is made if need be.
        overwrite : bool
            Whether to replace files that have those names.
        """
        paths = [locate(folder) / name for name in _FILES]
        if not overwrite and (taken := [path for path in paths if os.path.lexists(path)]):
            raise InputError(f"{taken[0]} exists; choose another folder, or pass overwrite=True")
        write_design(self, locate(folder), PlotStyle())


def write_design(design: Design, folder: Path, style: PlotStyle) -> None:
    from micmac.plots.designs import design_figure  # matplotlib is slow to import
    from micmac.plots.style import house_style, save

    summary, channels, png = (folder / name for name in _FILES[:3])
    write_csv(channels, design.channels)
    write_json(summary, design.summary)
    with house_style(style):
        save(design_figure(design.summary, design.channels, style), png)
