"""Goodness of fit, at the posterior mean."""

from dataclasses import dataclass

import numpy as np

from micmac.arrays import Array
from micmac.diagnostics.scales import Scales, measure_scales, sigma_of
from micmac.likelihood.pixel.posterior import Cleaned, Posterior
from micmac.sky.cmb import SpectrumModel


@dataclass(frozen=True)
class Chi2:
    value: float
    dof: float

    @property
    def reduced(self) -> float:
        return self.value / self.dof

    @property
    def sigma(self) -> float:
        return float(sigma_of(self.reduced, self.dof))

    def as_dict(self) -> dict[str, float]:
        return {"chi2_per_dof": self.reduced, "dof": self.dof, "sigma": self.sigma}


@dataclass(frozen=True)
class Fit:
    chi2_map: Array  # (npix,) per degree of freedom; NaN where unobserved
    overall: Chi2  # of d^T P d: what no component explains
    regions: list[Chi2]
    channels: list[Chi2]
    faint: Chi2  # the half of the sky with the faintest foregrounds
    bright: Chi2  # the tenth with the brightest
    cmb: Chi2  # the cleaned map against a constrained realisation
    e_amplitude: float  # the E-mode power over the theory's
    e_sigma: float
    flipped_contrast: float  # EE / BB with U negated, over EE / BB as given
    scales: Scales


def measure_fit(
    posterior: Posterior, least: Posterior, elements: Array, cmb: Array, informing: tuple[int, int]
) -> Fit:
    """`cmb` is a constrained realisation (2, n_modes), so its residual is a plain chi-square.

    Any noise fields are off the data: that realisation's in `posterior`, and their fit in `least`.
    """
    cleaned = posterior.clean(elements)
    cells, mixing, separation = posterior.cells, posterior.mixing, cleaned.separation
    n_channels, n_components = separation.mixing.shape[1:]
    observed, per_pixel = cells.hits > 0, 2 * (n_channels - n_components)
    projector = separation.residual(np.eye(n_channels))
    chi2_map, channels = np.zeros(observed.size), []
    for channel in range(n_channels):
        squared = (cells.combine(projector[:, channel]) ** 2).sum(axis=0)
        squared *= cells.hits * cells.inverse_noise[cells.cell, channel]
        chi2_map += squared
        share = max(float(cells.n_pixels @ projector[:, channel, channel]), 1e-300)
        n_values = 2.0 * observed.sum()
        channels.append(Chi2(float(squared.sum()) * n_values / (2 * share), n_values))

    def within(pixels: Array, fitted: float = 0) -> Chi2:
        return Chi2(float(chi2_map[pixels].sum()), max(float(per_pixel * pixels.sum() - fitted), 1))

    # Of each foreground's elements in a region, one is fitted by the CMB prior and not by these.
    fitted = mixing.size * (1 - 1 / max(len(mixing.form.free_channels), 1))
    n_regions = len(mixing.labels)
    brightness = sum(
        (cells.combine(separation.operator[:, j]) ** 2).sum(axis=0)
        / separation.covariance[cells.cell, j, j]
        for j in range(1, n_components)
    )
    middle, top = np.quantile(np.asarray(brightness)[observed], [0.5, 0.9])
    difference = cleaned.cmb - posterior.harmonics.synthesis(cmb)
    return Fit(
        np.where(observed, chi2_map / per_pixel, np.nan),
        within(observed, fitted),
        [within(mixing.region == i, fitted / n_regions) for i in range(n_regions)],
        channels,
        within(observed & (brightness <= middle)),
        within(observed & (brightness >= top)),
        Chi2(float(np.vdot(difference, cleaned.weight * difference)), 2.0 * observed.sum()),
        *_e_modes(posterior.spectrum, cleaned.weight, cmb, informing),
        _flipped_contrast(posterior, cleaned),
        measure_scales(posterior, least, elements),
    )


def _e_modes(
    spectrum: SpectrumModel, weight: Array, cmb: Array, informing: tuple[int, int]
) -> tuple[float, float]:
    """A realisation follows the data where they measure it, and the model elsewhere."""
    harmonics = spectrum.harmonics
    used = (harmonics.ells >= informing[0]) & (harmonics.ells <= informing[1])
    expected, modes = spectrum.fiducial[used, 0, 0], harmonics.multiplicity[used]
    excess = (harmonics.sum_over_m(cmb[0] ** 2)[used] / expected).sum() / modes.sum() - 1
    signal_to_noise = expected * harmonics.pixel_density * weight[weight > 0].mean()
    measured = np.mean(weight > 0) * np.average((1 + 1 / signal_to_noise) ** -2, weights=modes)
    return float(1 + excess / measured), float(excess * np.sqrt(modes.sum() / 2))


def _flipped_contrast(posterior: Posterior, cleaned: Cleaned) -> float:
    """E modes dwarf B modes on a real sky. Negating U makes the two alike."""

    def contrast(sign: int) -> float:
        weighted = cleaned.weight * cleaned.cmb * [[1], [sign]]
        e_power, b_power = (posterior.harmonics.adjoint(weighted) ** 2).sum(axis=1)
        return float(e_power / b_power)

    return contrast(-1) / contrast(1)
