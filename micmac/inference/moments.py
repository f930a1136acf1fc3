"""The moments of the foregrounds' SEDs: which of them the data call for, and their vectors."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array, matrix_root
from micmac.data.band import Bandpasses
from micmac.data.bandpowers import flat_response, maps_by_field
from micmac.data.cross_power import CrossPower
from micmac.data.observation import bandpasses
from micmac.data.units import KELVIN_PER_GHZ
from micmac.data.windows import d_ell_factor
from micmac.linear.separation import separate
from micmac.problem.bandpowers import BandpowerProblem
from micmac.problem.forecast import ForecastProblem
from micmac.problem.maps import Problem
from micmac.sky.mixing import MixingForm
from micmac.sky.scatter import (
    FOREGROUNDS,
    PIVOT_ELL,
    Moments,
    ScatterSpectra,
    SedScatter,
    scatter_spectra,
)
from micmac.sky.seds import synchrotron_and_dust

INDEX_FREQUENCY = {"dust": 250.0, "synchrotron": 50.0}  # GHz: only the index has a slope here
# A second-order moment is modelled if, for this rms of the index, what sets it apart from the
# lower moments would have this signal-to-noise ratio in one mode at the pivot multipole.
_TYPICAL_SCATTER, _FAINTEST = 0.05, 0.01


class ScatterGuide(NamedTuple):
    """What the scatter is chosen from. The rows of `power` are multipoles, or bins of them."""

    form: MixingForm
    bands: Bandpasses
    parameters: Array  # beta_d, T_d and beta_s, of the parametric fit
    power: CrossPower
    centres: Array  # the multipole of each row
    modes: Array  # and its sum of 2 ell + 1
    spectra_of: Callable[[Moments], ScatterSpectra]


def guide_for_maps(problem: Problem, power: CrossPower, parameters: Array) -> ScatterGuide:
    bands, harmonics = bandpasses(problem.observation), problem.spectrum.harmonics
    rows = harmonics.ells, harmonics.multiplicity
    return ScatterGuide(problem.form, bands, parameters, power, *rows, problem.scatter_spectra)


def guide_for_bandpowers(problem: BandpowerProblem, parameters: Array) -> ScatterGuide:
    """From the field that has the most channels, taken as typical of both."""
    bandpowers, ells = problem.bandpowers, problem.bandpowers.windows.ells
    maps, count = max(maps_by_field(bandpowers)[::-1], key=len), len(problem.frequencies)
    modes, to_c_ell = problem.bin_modes, 1 / d_ell_factor(bandpowers.ell)
    total = (bandpowers.power + bandpowers.noise) / flat_response(bandpowers)
    placed = np.eye(count)[bandpowers.channel[maps]].T
    roots = placed @ matrix_root(total[:, maps][:, :, maps] * (modes * to_c_ell)[:, None, None])
    noise = problem.channel_noise * to_c_ell[:, None]
    return ScatterGuide(
        problem.form,
        problem.bands,
        parameters,
        CrossPower(roots[:, None].repeat(2, axis=1), noise, 1.0, 1.0),
        bandpowers.ell,
        modes,
        partial(scatter_spectra, ells=ells, transfer=np.ones(len(ells))),
    )


def guide_for_forecast(
    problem: ForecastProblem, parameters: Array, noise_scale: Array | float = 1.0
) -> ScatterGuide:
    """From the foregrounds and the noise up to lmax; by default, before any `depth_scale`."""
    ells, power = problem.ells, problem.power
    noise, modes = power.noise * noise_scale * np.mean(1 / power.coverage.hits), 2 * ells + 1
    total = power.foregrounds + noise[:, None, None] * np.eye(noise.shape[1])
    return ScatterGuide(
        problem.form,
        power.bands,
        parameters,
        CrossPower(np.linalg.cholesky(total * modes[:, None, None, None]), noise, 1.0, 1.0),
        ells,
        modes,
        partial(scatter_spectra, ells=ells, transfer=np.ones(len(ells))),
    )


def moment_shapes(name: str, frequencies: Array, temperature: float) -> dict[str, Array]:
    """Each moment over the SED itself, at frequencies in GHz.

    A change of temperature mostly tilts the SED, as one of the index does. Its moment is the rest,
    scaled to the curvature of a second-order change of the index.
    """
    tilt = np.log(frequencies / INDEX_FREQUENCY[name])

    def warming(log_frequency: Array) -> Array:
        x = KELVIN_PER_GHZ * INDEX_FREQUENCY[name] * np.exp(log_frequency) / temperature
        return x / -np.expm1(-x)

    value, slope, curvature = np.polynomial.polynomial.polyfit(
        (near := np.array([-0.01, 0, 0.01])), warming(near), 2
    )
    bend = (warming(tilt) - value - slope * tilt) / (2 * curvature)
    return {"beta": tilt, "T": bend, "beta2": tilt**2 / 2, "beta_T": tilt * bend}


def _seds(guide: ScatterGuide, mixing: Array) -> dict[str, Array]:
    """The columns of B mix the foregrounds. The parametric SEDs, at the pivots, unmix the dust.

    Synchrotron keeps its power law: where it is faint, its column has picked up the dust's scatter.
    """
    pivots = [*guide.form.pivots, *guide.form.known_pivots]
    parametric = synchrotron_and_dust(guide.bands, guide.parameters)
    if len(guide.form.pivots) > 1:
        return {"dust": mixing[:, 1:] @ parametric[pivots, 1], "synchrotron": parametric[:, 0]}
    frequencies, column = guide.bands.weights @ guide.bands.nodes, mixing[:, 1]
    rises = column[frequencies.argmax()] > column[frequencies.argmin()]
    return {"dust" if rises else "synchrotron": column}


def _rms(power: CrossPower, modes: Array, sed: Array, others: Array) -> float:
    """Of Q or U, for a foreground of this SED; from the multipoles where it outshines the noise."""
    separation = separate(np.column_stack([sed, others]), 1 / power.noise)
    found = ((separation.operator[:, None, :1] @ power.roots) ** 2).sum(axis=(1, 2, 3))
    noise = 2 * modes * separation.covariance[:, 0, 0]
    signal = found / power.sky_fraction - noise
    return float(np.sqrt(max(signal[signal > noise].sum(), noise[0]) / (8 * np.pi)))


def _band_average(bands: Bandpasses, name: str, parameters: Array) -> dict[str, Array]:
    """The shapes in each channel, weighted by the SED across its band."""
    at_nodes = Bandpasses(bands.nodes, np.eye(len(bands.nodes)))
    weights = bands.weights * synchrotron_and_dust(at_nodes, parameters)[:, int(name == "dust")]
    shapes = moment_shapes(name, bands.nodes, parameters[1])
    return {moment: weights @ shape / weights.sum(axis=1) for moment, shape in shapes.items()}


def _candidates(
    guide: ScatterGuide, seds: dict[str, Array]
) -> Iterator[tuple[tuple[str, str], Array]]:
    for name, sed in seds.items():
        others = [other for key, other in seds.items() if key != name]
        rest = np.column_stack([guide.form.known_columns, *others])
        rms = _rms(guide.power, guide.modes, sed, rest)
        shapes = _band_average(guide.bands, name, guide.parameters)
        for moment in FOREGROUNDS[name].moments:
            yield (name, moment), rms * sed * shapes[moment]


def _called_for(vectors: dict[tuple[str, str], Array], mixing: Array, noise: Array) -> Moments:
    """All the first-order moments; then each higher one that the channels could tell from those."""
    scale = {key: FOREGROUNDS[key[0]].moments[key[1]] for key in vectors}
    kept = [key for key in vectors if scale[key] == 1]
    unit = scatter_spectra({}, np.array([PIVOT_ELL]), np.ones(1)).transfer[0]
    for key in [key for key in vectors if key not in kept]:
        columns = np.column_stack([mixing, *(vectors[k] for k in (*kept, key))])
        if columns.shape[1] <= len(noise):
            apart = abs(np.linalg.qr(columns / np.sqrt(noise)[:, None]).R[-1, -1])
            kept += [key] * bool(apart * unit * scale[key] * _TYPICAL_SCATTER > _FAINTEST)
    return {name: tuple(m for n, m in vectors if n == name and (n, m) in kept) for name, _ in kept}


def choose_scatter(
    guide: ScatterGuide, mixing: Array, like: SedScatter | None = None
) -> SedScatter:
    """For a mean B. It has the moments and parameters of `like`, if given.

    The foregrounds' amplitudes absorb whatever lies along their own SEDs, so that is taken out.
    B's own columns would not do: pass by pass, a faint foreground's would turn into the scatter.
    """
    seds = _seds(guide, mixing)
    vectors = dict(_candidates(guide, seds))
    noise = guide.power.noise[np.abs(guide.centres - PIVOT_ELL).argmin()]
    moments = like.moments if like else _called_for(vectors, mixing, noise)
    chosen = np.column_stack([vectors[name, m] for name, used in moments.items() for m in used])
    spectra = guide.spectra_of(moments)
    start = like.parameters if like else spectra.centre
    apart = separate(np.column_stack([*seds.values()]), 1 / noise).residual(chosen)
    return SedScatter(moments, apart, spectra, start, start)
