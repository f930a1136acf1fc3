"""The plots that every run gets."""

from pathlib import Path

from micmac.analysis.outcome import Outcome
from micmac.config.project import PlotStyle
from micmac.plots.maps import cleaned_maps, element_maps
from micmac.plots.posteriors import amplitude_histogram, traces
from micmac.plots.spectra import band_powers, residual_spectra
from micmac.plots.style import grid, house_style, save

_NAMES = ("posterior", "traces", "maps", "elements", "residuals")


def plot_run(outcome: Outcome, folder: Path, style: PlotStyle) -> None:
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
        for name in _NAMES:
            if name in figures:
                save(figures[name], folder / f"{name}.png", [summary["labels"]])
            else:  # from a result that this one replaces
                for suffix in ("png", "pdf"):
                    (folder / f"{name}.{suffix}").unlink(missing_ok=True)
