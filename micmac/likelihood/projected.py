"""The corrected likelihood in harmonic space, in NumPy or JAX.

It is exact on the full sky with even noise.
"""

from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.model.cross_power import CrossPower
from micmac.model.problem import Problem
from micmac.model.separation import Separation, separate_with_scatter
from micmac.sky.amplitudes import FreeAmplitudes, free_amplitudes
from micmac.sky.cmb import multipole_ranges
from micmac.sky.scatter import ScatterSpectra, SedScatter
from micmac.sphere.pseudo import apodised, mixing_kernel, pseudo_spectra


class HarmonicLikelihood(NamedTuple):
    """The data, reduced to one scatter matrix for each multipole of E and of B."""

    roots: Array  # (n_ell, 2, n_channels, k): R R^T is the sum over m of d d^T
    inverse_noise: Array  # (n_ell, 1, n_channels) 1 / N_ell
    modes: Array  # (n_ell, 1)
    constant: Array  # B with its free elements at zero
    rows: Array
    columns: Array
    fiducial: Array  # (n_ell, 2)
    free: FreeAmplitudes
    vectors: Array  # V, (n_channels, n_scatter_fields)
    scatter: ScatterSpectra
    fiducial_scatter: Array


def harmonic_likelihood(
    problem: Problem, power: CrossPower, scatter: SedScatter | None = None
) -> HarmonicLikelihood:
    """On a cut sky this uses pseudo-spectra, whose E-to-B leakage makes it a rough guide only."""
    form, spectrum = problem.form, problem.spectrum
    fiducial, free = np.diagonal(spectrum.fiducial, axis1=1, axis2=2), free_amplitudes(spectrum)
    spectra = scatter.spectra if scatter else problem.scatter_spectra({})
    roots, modes = power.roots, spectrum.harmonics.multiplicity[:, None] * power.sky_fraction
    if scatter:  # B could trade the leaked modes for more scatter, and would go far astray
        lmin, window = spectrum.harmonics.lmin, apodised(problem.observation.mask)
        leaked = pseudo_spectra(window, np.pad(fiducial, [(lmin, 0), (0, 0)]))[lmin:] - fiducial
        fiducial, free = fiducial + leaked, free._replace(fixed=free.fixed + leaked)
        # The mask also spills bright scatter over the end of the filter's taper.
        spilled = mixing_kernel(window, spectrum.harmonics.lmax)[lmin:, lmin:] @ spectra.transfer**2
        spectra = spectra._replace(transfer=np.sqrt(spilled))
    if scatter and power.sky_fraction < 1:  # above lmax, the spill outweighs the signal
        lmax = multipole_ranges(spectrum.harmonics.nside, problem.settings)[0][1]
        used = (spectrum.harmonics.ells <= lmax)[:, None]
        roots, modes = roots * used[..., None, None], modes * used
    return HarmonicLikelihood(
        roots,
        1 / power.noise[:, None],
        modes,
        form.constant,
        form.rows,
        form.columns,
        fiducial,
        free,
        scatter.vectors if scatter else np.zeros((len(form.constant), 0)),
        spectra,
        scatter.fiducial if scatter else np.zeros(0),
    )


def separation_at(likelihood: HarmonicLikelihood, elements: Any, scatter: Any) -> Separation:
    """For each multipole, with any scatter as further components."""
    xp = elements.__array_namespace__()
    n_channels, n_components = likelihood.constant.shape
    rows, columns = xp.eye(n_channels)[likelihood.rows], xp.eye(n_components)[likelihood.columns]
    mixing = likelihood.constant + (rows.T * elements) @ columns
    scattered = likelihood.vectors @ likelihood.scatter.root(xp.asarray(scatter))
    return separate_with_scatter(mixing, likelihood.inverse_noise, scattered[:, None])


class Terms(NamedTuple):
    """Each has the multipole, and then E and B, as its leading axes."""

    separation: Separation
    fiducial: Separation  # at the fiducial scatter
    roots: Array  # with zeros for the scatter's prior
    cleaned: Array  # (n_ell, 2, 1, k): the root of the cleaned map's power
    total: Array  # C + N_c
    fiducial_total: Array

    def action(self, modes: Array) -> Any:
        """The paper's S_spec^corr, -2 ln L. Any scatter adds to the noise."""
        xp = self.total.__array_namespace__()
        log_ratio = xp.log(self.total / self.fiducial_total)
        if self.fiducial is not self.separation:
            log_ratio += xp.linalg.slogdet(self.fiducial.covariance)[1]
            log_ratio -= xp.linalg.slogdet(self.separation.covariance)[1]
        of_cmb = (self.cleaned**2).sum(axis=(-2, -1)) / self.total + modes * log_ratio
        return self.separation.chi2(self.roots).sum() + of_cmb.sum()


def terms_at(likelihood: HarmonicLikelihood, elements: Any, amplitudes: Any, scatter: Any) -> Terms:
    xp, roots = elements.__array_namespace__(), likelihood.roots
    separation = fiducial = separation_at(likelihood, elements, scatter)
    if n_fields := likelihood.scatter.n_fields:
        fiducial = separation_at(likelihood, elements, likelihood.fiducial_scatter)
        roots = xp.pad(roots, [(0, 0), (0, 0), (0, n_fields), (0, 0)])
    return Terms(
        separation,
        fiducial,
        roots,
        separation.operator[..., :1, :] @ roots,
        likelihood.free.spectra(xp.asarray(amplitudes)) + separation.cmb_variance,
        likelihood.fiducial + fiducial.cmb_variance,
    )


def action(likelihood: HarmonicLikelihood, elements: Any, amplitudes: Any, scatter: Any) -> Any:
    return terms_at(likelihood, elements, amplitudes, scatter).action(likelihood.modes)


def split(likelihood: HarmonicLikelihood, point: Any) -> list[Any]:
    """Into the elements, the amplitudes' share and the scatter's parameters."""
    first = len(likelihood.rows)
    stop = first + len(likelihood.free.lower)
    return [point[:first], point[first:stop], point[stop:]]


def unpack(likelihood: HarmonicLikelihood, point: Any) -> tuple[Any, Any, Any, Any]:
    """From an unconstrained point to (elements, amplitudes, scatter, ln Jacobian)."""
    elements, free, scatter = split(likelihood, point)
    amplitudes, log_slope = likelihood.free.amplitudes(free)
    return elements, amplitudes, scatter, log_slope


def free_action(point: Any, likelihood: HarmonicLikelihood, jacobian: float = 1.0) -> Any:
    """The action in unconstrained coordinates; `jacobian` 0 leaves the amplitudes' flat prior."""
    elements, amplitudes, scatter, log_slope = unpack(likelihood, point)
    prior = likelihood.scatter.prior_action(scatter) - 2 * jacobian * log_slope
    return action(likelihood, elements, amplitudes, scatter) + prior
