"""Coordinates for the amplitudes in which the prior has no edge, for gradients to follow."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.sky.cmb import SpectrumModel


class FreeAmplitudes(NamedTuple):
    """Each amplitude is its floor plus an exponential, or a sigmoid if it has a ceiling.

    Only r has no fixed floor: its floor is where C stops being positive, given the others.
    Leading axes broadcast, in NumPy or JAX.
    """

    fixed: Array  # (n_ell, 2): EE and BB
    templates: Array  # (n_amplitudes, n_ell, 2)
    lower: Array
    upper: Array

    def spectra(self, amplitudes: Any) -> Any:
        """EE and BB, (..., n_ell, 2)."""
        return self.fixed + amplitudes.__array_namespace__().tensordot(
            amplitudes, self.templates, axes=1
        )

    def _range(self, others: Any) -> tuple[Any, Any]:
        """The floor, and the height of any ceiling above it."""
        xp = others.__array_namespace__()
        has_floor = xp.isfinite(self.lower)
        rest = self.spectra(xp.where(has_floor, others, 0))[..., None, :, :]
        positive = -1 / xp.max(self.templates / rest, axis=(-2, -1))
        floor = xp.where(has_floor, self.lower, positive)
        return floor, xp.where(xp.isfinite(self.upper), self.upper - floor, 1.0)

    def amplitudes(self, free: Any) -> tuple[Any, Any]:
        """The amplitudes, and the logarithm of the Jacobian."""
        xp = free.__array_namespace__()
        (floor, span), has_ceiling = self._range(xp.exp(free)), xp.isfinite(self.upper)
        log_height = xp.log(span) + xp.where(has_ceiling, -xp.logaddexp(0, -free), free)
        log_slope = log_height - xp.where(has_ceiling, xp.logaddexp(0, free), 0)
        return floor + xp.exp(log_height), log_slope.sum(axis=-1)

    def coordinates(self, amplitudes: Array) -> Array:
        """The inverse of `amplitudes`."""
        floor, span = self._range(amplitudes)
        height = (amplitudes - floor) / span
        return np.log(height / np.where(np.isfinite(self.upper), 1 - height, 1))


def free_amplitudes(spectrum: SpectrumModel) -> FreeAmplitudes:
    """Bands have no such coordinates, and count as held at the fiducial spectra."""
    diagonal = partial(np.diagonal, axis1=-2, axis2=-1)
    count = 0 if spectrum.bands else len(spectrum.names)
    return FreeAmplitudes(
        diagonal(spectrum.fiducial if spectrum.bands else spectrum.fixed),
        diagonal(spectrum.templates[:count]),
        spectrum.lower[:count],
        spectrum.upper[:count],
    )
