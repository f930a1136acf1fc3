"""The bandpass of a release, integrated as CosmoMC, Cobaya and BBPower integrate it.

They keep the negative values that noise leaves in a measured table. Dropping those, as `band.py`
does, would move a chi-squared by several hundredths.
"""

import re

import numpy as np

from micmac.arrays import Array
from micmac.data.band import Band, checked_table, cmb_intensity
from micmac.errors import InputError

_NODES = 10  # for each sign of the response; a greybody is then good to 1e-7
_HIGHEST = 1e4  # GHz: past this, CMB units overflow


def released_band(name: str, samples: Array, transmission: Array, source: str) -> Band:
    """From a map's name, and its response to intensity at frequencies in GHz."""
    if len(samples) == 1:
        return Band(_known_by(name, samples[0], source), samples, np.ones(1))
    samples, transmission = checked_table(samples, transmission, source)
    low, high = transmission[[0, -1]] / transmission.max()
    if len(samples) > _NODES and min(low, high) < 0.05 and max(low, high) > 0.5:
        raise InputError(
            f"{source}: this bandpass is cut off inside its band, so it may be truncated; if that "
            "edge is real, add a row of zero response beyond it"
        )
    response = transmission * np.gradient(samples)
    frequency = _known_by(name, samples @ response / response.sum(), source)
    signs = [(sign * response > 0) & (samples > 0) & (samples < _HIGHEST) for sign in (1, -1)]
    nodes, weights = np.hstack([_quadrature(samples[own], response[own]) for own in signs])
    weights = weights * cmb_intensity(nodes)
    return Band(frequency, nodes, weights / weights.sum(), "tabulated")


def _known_by(name: str, centre: float, source: str) -> float:
    """A release gives no frequencies. So P353 is at 353 GHz, if its band is within 10% of that.

    With no such number in its name, a map is at its band's centre, to three digits.
    """
    if not 1 <= centre <= 3000:
        raise InputError(f"{source}: its band is centred on {centre:.3g} GHz; check the unit")
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", name)]
    near = [number for number in numbers if abs(number / centre - 1) < 0.1]
    return min(near, key=lambda number: abs(number - centre), default=float(f"{centre:.3g}"))


def _quadrature(samples: Array, response: Array) -> Array:
    """Nodes and weights (2, n) of Gauss's rule in ln(frequency), for a response of one sign.

    The nodes are the eigenvalues of the Jacobi matrix (Golub and Welsch 1969).
    """
    if len(samples) <= _NODES:
        return np.array([samples, response])
    x, basis = np.log(samples), np.sqrt(response / response.sum())[:, None]
    for _ in range(_NODES - 1):
        basis = np.linalg.qr(np.column_stack([basis, x * basis[:, -1]])).Q
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    return np.array([np.exp(nodes), response.sum() * vectors[0] ** 2])
