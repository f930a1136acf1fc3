"""The spectrum's amplitudes: given the CMB, as in the paper, or carrying the CMB along."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from micmac.arrays import Array
from micmac.inference.gibbs.approximation import Approximation
from micmac.inference.gibbs.transport import Transport
from micmac.model.posterior import Cleaned, prior_action
from micmac.model.spectra import SpectrumModel


def centred_action(spectrum: SpectrumModel, coefficients: Array) -> Callable[[Array], float]:
    """The action of the amplitudes given a."""
    scatter = spectrum.harmonics.scatter(coefficients)

    def action(amplitudes: Array) -> float:
        if not spectrum.allows(amplitudes):
            return np.inf
        covariance = spectrum.covariance(amplitudes)
        return float(np.vdot(covariance.inverse.blocks, scatter)) + covariance.log_determinant()

    return action


def draw_bands(spectrum: SpectrumModel, coefficients: Array, *, rng: np.random.Generator) -> Array:
    """EE, BB and EB of each band given a: an inverse Wishart, by Bartlett's decomposition."""
    harmonics = spectrum.harmonics
    whitening = spectrum.fiducial_covariance.function(lambda c: c**-0.5)
    scatter = harmonics.scatter(whitening @ coefficients)
    amplitudes = []
    for first, last in spectrum.bands:
        within = slice(first - harmonics.lmin, last + 1 - harmonics.lmin)
        freedom = harmonics.multiplicity[within].sum() - 3  # under a flat prior
        bartlett = np.diag(np.sqrt(rng.chisquare([freedom, freedom - 1])))
        bartlett[1, 0] = rng.standard_normal()
        scale_root = np.linalg.cholesky(scatter[within].sum(axis=0))
        root = solve_triangular(bartlett, scale_root.T, lower=True)
        (ee, eb), (_, bb) = root.T @ root
        amplitudes += [ee, bb, eb]
    return np.array(amplitudes)


class Carried:
    """The CMB and the action as functions of the amplitudes, with z and B held."""

    def __init__(
        self,
        spectrum: SpectrumModel,
        transport: Transport,
        amplitudes: Array,
        elements: Array,
        cleaned: Cleaned,
        coefficients: Array,
    ) -> None:
        self._spectrum, self._transport, self._cleaned = spectrum, transport, cleaned
        approximation = transport.at(spectrum.covariance(amplitudes))
        self._source = transport.source_at(elements)
        self._standard = approximation.standardise(coefficients - approximation.solve(self._source))

    def _cmb(self, approximation: Approximation) -> Array:
        return approximation.solve(self._source) + approximation.spread(self._standard)

    def cmb(self, amplitudes: Array) -> Array:
        return self._cmb(self._transport.at(self._spectrum.covariance(amplitudes)))

    def action(self, amplitudes: Array) -> float:
        if not self._spectrum.allows(amplitudes):
            return np.inf
        approximation = self._transport.at(self._spectrum.covariance(amplitudes))
        coefficients = self._cmb(approximation)
        difference = self._spectrum.harmonics.synthesis(coefficients)
        difference -= self._cleaned.cmb
        misfit = np.vdot(difference, self._cleaned.weight * difference)
        prior = prior_action(approximation.covariance, coefficients)
        return float(misfit) + prior - 2 * approximation.log_spread
