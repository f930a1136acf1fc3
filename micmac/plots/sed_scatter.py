"""The SED scatter: its maps, and the B modes of it that were modelled away."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from micmac.diagnostics.result_view import ResultView
from micmac.plots.maps import show_map
from micmac.plots.power import d_ell
from micmac.plots.style import D_ELL, ShownFigure, colour, label_multipoles


def _residual(axes: Axes, result: ResultView) -> None:
    spectra = {k: np.array(v) for k, v in result.summary["sed_scatter"]["residual_bb"].items()}
    ell, r = spectra["ell"], result.summary["r"]
    axes.plot(ell, d_ell(ell, spectra["lensing"]), color="black", label="lensing")
    axes.plot(ell, d_ell(ell, spectra["q50"]), color=colour(0), label="modelled away")
    axes.fill_between(
        ell,
        d_ell(ell, spectra["q16"]),
        d_ell(ell, spectra["q84"]),
        color=colour(0),
        alpha=0.25,
        lw=0,
    )
    if r and r["q84"] > 0:
        low, high = (d_ell(ell, max(r[key], 0) * spectra["tensor"]) for key in ("q16", "q84"))
        axes.fill_between(ell, low, high, color=colour(1), alpha=0.4, lw=0, label="$r$, 68%")
    axes.set(xscale="log", yscale="log", xlim=(ell[0], ell[-1]), ylabel=f"$BB$:  {D_ELL}")
    label_multipoles(axes)
    axes.legend()


def scatter_figure(result: ResultView) -> Figure:
    record = result.summary["sed_scatter"]
    figure = ShownFigure(figsize=(11, 5), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2, 3))[0]
    _residual(left.subplots(), result)
    names = [p.removesuffix("_ln_amplitude") for p in record["parameters"] if "_ln_amplitude" in p]
    for row, name in zip(right.subplots(len(names), 2, squeeze=False), names, strict=True):
        first = 2 * [field.startswith(f"{name}_") for field in record["fields"]].index(True)
        maps = result.maps["sed_scatter"][first : first + 2]
        limit = np.nanquantile(np.abs(maps), 0.995)
        for panel, stokes, values in zip(row, "QU", maps, strict=True):
            title = f"{name}: ${stokes}$"
            if rms := record["beta_rms"].get(name):
                title = rf"{name}: $\delta\beta\,{stokes} / {stokes}_\mathrm{{rms}}$"
                title += rf"  (rms of $\beta$ {rms['mean']:.2g})" * (stokes == "Q")
            show_map(panel, values, title, "RdBu_r", vmin=-limit, vmax=limit)
    return figure
