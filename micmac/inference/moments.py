"""The moments of the foregrounds' SEDs: which of them the data call for, and their vectors."""

from collections.abc import Iterator

import numpy as np

from micmac.arrays import Array
from micmac.data.band import Bandpasses
from micmac.data.observation import bandpasses
from micmac.data.units import KELVIN_PER_GHZ
from micmac.model.cross_power import CrossPower
from micmac.model.problem import Problem
from micmac.model.separation import separate
from micmac.sky.scatter import (
    FOREGROUNDS,
    PIVOT_ELL,
    Moments,
    SedScatter,
    scatter_spectra,
)
from micmac.sky.seds import synchrotron_and_dust

INDEX_FREQUENCY = {"dust": 250.0, "synchrotron": 50.0}  # GHz: only the index has a slope here
# A second-order moment is modelled if, for this rms of the index, what sets it apart from the
# lower moments would have this signal-to-noise ratio in one mode at the pivot multipole.
_TYPICAL_SCATTER, _FAINTEST = 0.05, 0.01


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


def _seds(problem: Problem, mixing: Array, parameters: Array) -> dict[str, Array]:
    """The columns of B mix the foregrounds. The parametric SEDs, at the pivots, unmix the dust.

    Synchrotron keeps its power law: where it is faint, its column has picked up the dust's scatter.
    """
    pivots = [*problem.form.pivots, *problem.form.known_pivots]
    parametric = synchrotron_and_dust(bandpasses(problem.observation), parameters)
    if len(problem.form.pivots) > 1:
        return {"dust": mixing[:, 1:] @ parametric[pivots, 1], "synchrotron": parametric[:, 0]}
    frequencies, column = problem.observation.frequencies, mixing[:, 1]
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
    problem: Problem, power: CrossPower, seds: dict[str, Array], parameters: Array
) -> Iterator[tuple[tuple[str, str], Array]]:
    modes = problem.spectrum.harmonics.multiplicity
    for name, sed in seds.items():
        others = [other for key, other in seds.items() if key != name]
        rms = _rms(power, modes, sed, np.column_stack([problem.form.known_columns, *others]))
        shapes = _band_average(bandpasses(problem.observation), name, parameters)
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
    problem: Problem,
    power: CrossPower,
    mixing: Array,
    parameters: Array,
    like: SedScatter | None = None,
) -> SedScatter:
    """For a mean B and its parametric fit. It has the moments and parameters of `like`, if given.

    The foregrounds' amplitudes absorb whatever lies along their own SEDs, so that is taken out.
    B's own columns would not do: pass by pass, a faint foreground's would turn into the scatter.
    """
    harmonics, seds = problem.spectrum.harmonics, _seds(problem, mixing, parameters)
    vectors = dict(_candidates(problem, power, seds, parameters))
    noise = power.noise[np.abs(harmonics.ells - PIVOT_ELL).argmin()]
    moments = like.moments if like else _called_for(vectors, mixing, noise)
    chosen = np.column_stack([vectors[name, m] for name, used in moments.items() for m in used])
    spectra = problem.scatter_spectra(moments)
    start = like.parameters if like else spectra.centre
    apart = separate(np.column_stack([*seds.values()]), 1 / noise).residual(chosen)
    return SedScatter(moments, apart, spectra, start, start)
