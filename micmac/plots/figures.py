"""A figure that the config describes."""

from matplotlib.figure import Figure

from micmac.analysis.outcome import Outcome
from micmac.config import project
from micmac.plots.maps import element_maps
from micmac.plots.posteriors import amplitude_histogram, corner, element_histograms
from micmac.plots.spectra import band_powers, residual_spectra
from micmac.plots.style import grid, plain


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
