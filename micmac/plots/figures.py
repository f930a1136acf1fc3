"""Whole figures: those that every result gets, and those that the config describes."""

import os
from pathlib import Path

from matplotlib.figure import Figure

from micmac.config import project
from micmac.config.project import PlotStyle
from micmac.diagnostics.outcome import Outcome
from micmac.errors import InputError
from micmac.io.ledger import replacing
from micmac.io.storage import atomic_path
from micmac.model.observation import Observation
from micmac.plots.maps import cleaned_maps, element_maps, input_maps
from micmac.plots.posteriors import amplitude_histogram, corner, element_histograms, traces
from micmac.plots.power import band_powers, residual_spectra
from micmac.plots.style import grid, house_style, plain, save

_MARK = "micmac check --plot"


def plot_run(outcome: Outcome, folder: Path, style: PlotStyle, *, adopting: bool = False) -> None:
    summary = outcome.summary
    outcome = outcome._replace(label=summary["method"])
    with house_style(style):
        figures = {"traces": traces(outcome), "maps": cleaned_maps(outcome)}
        if "bands" in summary:
            figures["posterior"] = band_powers(outcome)
        else:
            figures["posterior"], axes = grid(1, len(summary["amplitudes"]))
            for panel, name in zip(axes.flat, summary["amplitudes"], strict=True):
                amplitude_histogram(panel, [outcome], style.bins, name)
        if not summary["converged"]:
            figures["posterior"].suptitle("NOT CONVERGED", color="red")
        if len(summary["mixing"]["mean"]) > 1:
            figures["elements"] = element_maps(outcome)
        if outcome.truth:
            figures["residuals"], axes = grid(1, 1, (5.4, 4.8))
            residual_spectra(axes[0, 0], [outcome])
        with replacing(folder, adopting=adopting) as new:
            for name, figure in figures.items():
                save(figure, new / f"{name}.png", [summary["labels"]])


def plot_input(observation: Observation, png: Path) -> None:
    """It replaces only a plot that it drew, which it knows by a mark in the file."""
    if png.suffix.lower() != ".png":
        raise InputError(f"{png}: the plot's name must end in .png")
    if os.path.lexists(png) and not (png.is_file() and _MARK.encode() in png.read_bytes()):
        raise InputError(f"{png}: micmac did not write this; give --plot another name")
    with house_style(PlotStyle()), atomic_path(png) as partial:
        input_maps(observation).savefig(partial, metadata={"Software": _MARK})


def draw_figure(
    specification: project.Figure, panels: list[tuple[str, list[Outcome]]], style: project.PlotStyle
) -> Figure:
    """From each panel's title and outcomes. Only histograms and residuals have several panels."""
    kind, (title, outcomes) = specification.kind, panels[0]
    if kind in ("histogram", "residuals"):
        figure, axes = grid(1, len(panels), (5.4, 3.6 if kind == "histogram" else 4.8), sharey=True)
        for panel, (title, outcomes) in zip(axes.flat, panels, strict=True):
            if kind == "histogram":
                amplitude_histogram(panel, outcomes, style.bins)
            else:
                residual_spectra(panel, outcomes)
            panel.set_title(plain(title))
            panel.label_outer()
        return figure
    if kind == "corner":
        figure = corner(outcomes)
    elif kind == "elements":
        figure = element_histograms(outcomes, specification.column, style.bins)
    else:
        figure = (band_powers if kind == "bands" else element_maps)(outcomes[0])
    figure.suptitle(plain(title), y=1.025)
    return figure
