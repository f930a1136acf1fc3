"""The pixel reference point: everything that the chains share, frozen before they start."""

from dataclasses import dataclass

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.inference.gibbs.approximation import Approximation, rough_coupling
from micmac.inference.gibbs.cmb import CmbConditional
from micmac.inference.gibbs.leaks import Leaks, solve_leaks
from micmac.inference.gibbs.metric import Metric, build_metric, held_precision
from micmac.inference.gibbs.transport import Transport
from micmac.model.posterior import Posterior


@dataclass(frozen=True)
class Reference:
    amplitudes: Array
    shear: Array  # amplitudes = shear @ coordinates, where the coordinates hardly correlate
    amplitude_sd: Array  # roughly, of each coordinate given the others
    transport: Transport
    metric: Metric
    slopes: Array  # (n_cells,) for the averaged correction
    settled: bool = True  # whether the search for this point converged

    def coordinates(self, amplitudes: Array) -> Array:
        return np.linalg.solve(self.shear, amplitudes)


def cmb_conditional(
    posterior: Posterior, weight: Array, approximation: Approximation, settings: SamplerSettings
) -> CmbConditional:
    # The solver's error sits in modes along the mask's edge, whose number grows as lmax.
    tolerance = settings.tolerance * posterior.harmonics.lmax
    return CmbConditional(
        posterior.harmonics, weight, approximation, tolerance, settings.max_solver_steps
    )


def freeze(
    posterior: Posterior,
    elements: Array,
    amplitudes: Array,
    settings: SamplerSettings,
    previous: Leaks | None = None,
) -> tuple[Reference, Leaks]:
    """The reference at a given point, with its correction slopes left at zero."""
    harmonics, spectrum = posterior.harmonics, posterior.spectrum
    cleaned = posterior.clean(elements)
    coupling = rough_coupling(harmonics, cleaned.weight)
    approximation = Approximation(spectrum.covariance(amplitudes), coupling)
    conditional = cmb_conditional(posterior, cleaned.weight, approximation, settings)
    wiener = conditional.mean(cleaned.cmb).value
    leaks = solve_leaks(posterior, cleaned, conditional, previous)

    responses = np.empty_like(leaks.responses)
    for source, response in zip(responses, leaks.responses, strict=True):
        source[:] = approximation.source_of(response.reshape(2, -1)).ravel()
    source = approximation.source_of(wiener)
    transport = Transport(elements, coupling, source, responses, leaks.leakage)
    held = held_precision(posterior, elements, harmonics.synthesis(wiener))
    metric = build_metric(held, leaks.leakage, leaks.relief)
    fisher = coupling.sky_fraction * spectrum.fisher(amplitudes, 1 / coupling.depth)
    shear = np.eye(len(amplitudes))
    if settings.moves == "accelerated" and not spectrum.bands:
        shear = _decorrelating_shear(fisher)
    sd, slopes = np.diag(shear.T @ fisher @ shear) ** -0.5, np.zeros(len(posterior.cells.region))
    return Reference(amplitudes, shear, sd, transport, metric, slopes), leaks


def _decorrelating_shear(fisher: Array) -> Array:
    """Unit lower triangular: when an amplitude moves, the later ones follow their regression."""
    ridge = 1e-4 * np.diag(np.diag(fisher))  # two templates may be the same
    root = np.linalg.cholesky(np.linalg.inv(fisher + ridge))
    return root / np.diag(root)
