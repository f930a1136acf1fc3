"""A starting point from the data alone: a parametric fit, then the harmonic maximum."""

from dataclasses import dataclass

import numpy as np

from micmac.arrays import Array
from micmac.inference.parametric import fit_spectral_parameters, starting_seds, synchrotron_and_dust
from micmac.inference.patches import choose_patches
from micmac.model.mixing import Mixing
from micmac.model.posterior import Posterior
from micmac.model.problem import Problem
from micmac.model.separation import group_into_cells


@dataclass(frozen=True)
class Start:
    label_maps: Array  # (n_maps, npix)
    map_of_slot: Array  # (n_slots,)
    spectral_parameters: Array  # (n_regions, 3): beta_d, T_d, beta_s
    elements: Array
    amplitudes: Array
    warnings: Array  # of str

    def posterior(self, problem: Problem) -> Posterior:
        return posterior_on(problem, self.label_maps, self.map_of_slot)


def posterior_on(problem: Problem, label_maps: Array, map_of_slot: Array) -> Posterior:
    mixing = Mixing.on_patches(problem.form, label_maps, map_of_slot)
    return Posterior(group_into_cells(problem.observation, mixing.region), mixing, problem.spectrum)


def start_failure(step: str) -> str:
    return (
        f"OPTIMISER FAILED: {step} did not converge. It only sets where the chains start, so "
        "trust them if they converge and the fit is good."
    )


def initialise(problem: Problem) -> Start:
    """The harmonic maximum sets B on the whole sky; parametric fits set how patches differ."""
    from micmac.inference import harmonic  # JAX is slow to import, and chains do not need it

    observation, form, spectrum = problem.observation, problem.form, problem.spectrum
    frequencies = observation.frequencies
    uniform = Mixing.uniform(form, observation.observed)
    whole = group_into_cells(observation, uniform.region)
    # With too few channels for both, the parametric guess leaves the known components out.
    known = form.known_seds[:, : max(len(np.unique(frequencies)) - 3, 0)]
    overall = fit_spectral_parameters(frequencies, whole, whole.region == 0, known, guided=True)
    cmb_variance = spectrum.harmonics.multiplicity @ spectrum.fiducial[:, 0, 0] / (8 * np.pi)
    seds = starting_seds(frequencies, whole, form, overall.parameters, cmb_variance)

    likelihood = harmonic.harmonic_likelihood(problem)
    mode = harmonic.find_mode(likelihood, form.slots_of(seds))
    slots, amplitudes = map(np.asarray, harmonic.unpack_compiled(likelihood, mode.point)[:2])
    if not (observation.observed.all() and amplitudes.size and spectrum.allows(amplitudes)):
        amplitudes = spectrum.start  # on a cut sky, leaked E modes inflate the harmonic r

    patching = choose_patches(problem, whole, whole.separate(uniform.matrices(slots)))
    posterior = posterior_on(problem, patching.label_maps, patching.map_of_slot)
    cells, mixing = posterior.cells, posterior.mixing
    fits = [
        fit_spectral_parameters(frequencies, cells, cells.region == i, known, guided=True)
        for i in range(len(mixing.labels))
    ]
    local = np.array([fit.parameters for fit in fits])
    per_region = np.tile(slots, (len(local), 1))
    if len(form.pivots) >= 2:
        varied = [np.hstack([synchrotron_and_dust(frequencies, p), seds[:, 2:]]) for p in local]
        per_region += np.array([form.slots_of(v) for v in varied]) - form.slots_of(seds)
    failed = {
        "the parametric fit": any(fit.failure for fit in (overall, *fits)),
        "the search for the harmonic maximum": not mode.converged,
    }
    failures = [start_failure(step) for step, has_failed in failed.items() if has_failed]
    elements, warnings = (
        mixing.mean_by_element(per_region),
        np.array(patching.warnings + failures, str),
    )
    return Start(patching.label_maps, patching.map_of_slot, local, elements, amplitudes, warnings)
