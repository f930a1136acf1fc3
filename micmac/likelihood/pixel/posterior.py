"""The joint posterior of the CMB a, the spectrum's amplitudes and the mixing elements.

Its action, the paper's S = -2 ln p, is

    d^T P d + sum w (m - Ya)^2 + correction(w)     the data terms, a sum over cells
    + a^T C^-1 a + ln|C|                           the CMB's prior
    + any `sed_prior` on B

where m is the paper's s_c^ML and w = 1/N_c. Both depend on B. With SED scatter, or noise that is
not white, d is what is left once the other fields of `stack.py` are taken off, and their prior is
added.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array, remember_last
from micmac.likelihood.pixel.cells import Cells
from micmac.likelihood.pixel.stack import Fields
from micmac.linear.separation import Separation, mixing_gradient
from micmac.sky.cmb import SpectrumModel
from micmac.sky.mixing import Mixing
from micmac.sky.scatter import SedScatter
from micmac.sky.sed_prior import SedPrior
from micmac.sphere.transforms import Harmonics, Isotropic

# From w in each cell to the term's share of the action there, and its derivative in ln w.
Correction = Callable[[Array], tuple[Array, Array]]


def no_correction(weight: Array) -> tuple[Array, Array]:
    return np.zeros_like(weight), np.zeros_like(weight)


class Cleaned(NamedTuple):
    """What follows from the data and one value of the mixing elements."""

    separation: Separation  # for each cell
    cmb: Array  # m, (2, npix) uK
    weight: Array  # w, (npix,) uK^-2, zero where unobserved


class DataTerms(NamedTuple):
    action: Array  # (n_regions,)
    gradient: Array  # (n_regions, n_slots), with the CMB map held
    pull: Array  # w (m - Ya), (2, npix)


@dataclass(frozen=True)
class Posterior:
    cells: Cells
    mixing: Mixing
    spectrum: SpectrumModel
    excess: Array | None = None  # (n_channels, n_ell): the noise above its white level
    scatter: SedScatter | None = None
    sed_prior: SedPrior | None = None  # None is flat

    @cached_property
    def element_prior(self) -> SedPrior:
        return self.sed_prior or SedPrior.flat(self.mixing.size)

    def held_at(self, elements: Array) -> "Posterior":
        """The posterior of the amplitudes alone, for this B."""
        return replace(self, mixing=self.mixing.held_at(elements), sed_prior=None)

    @property
    def is_stacked(self) -> bool:
        """Whether there are fields besides the CMB."""
        return self.excess is not None or self.scatter is not None

    def at(self, scatter: Array) -> "Posterior":
        """With these parameters of the scatter, if there is any."""
        return replace(self, scatter=self.scatter.at(scatter)) if self.scatter else self

    def centred_at(self, scatter: Array) -> "Posterior":
        """The same, and they are its fiducial ones too."""
        return replace(self, scatter=self.scatter.centred_at(scatter)) if self.scatter else self

    @cached_property
    def fields(self) -> Fields:
        n_ell, vectors = len(self.harmonics.ells), np.ones((self.cells.inverse_noise.shape[1], 1))
        factor, envelope = np.zeros((0, 0)), np.zeros((n_ell, 0))
        if scatter := self.scatter:
            factor = scatter.spectra.factor(scatter.parameters)
            vectors = np.hstack([vectors, scatter.vectors @ factor])
            envelope = scatter.spectra.envelope(scatter.parameters)
        excess = np.zeros((0, n_ell)) if self.excess is None else self.excess
        return Fields(self.harmonics, vectors, factor, envelope, excess)

    def scatter_columns(self, *, fiducial: bool = False) -> Array:
        """As `SedScatter.columns`; there may be none."""
        if self.scatter is None:
            return np.zeros((len(self.harmonics.ells), self.cells.inverse_noise.shape[1], 0))
        return self.scatter.columns(self.scatter.fiducial if fiducial else None)

    @property
    def harmonics(self) -> Harmonics:
        return self.spectrum.harmonics

    @remember_last
    def clean(self, elements: Array) -> Cleaned:
        cells = self.cells
        separation = cells.separate(self.mixing.matrices(elements))
        weight = cells.hits * (1 / separation.cmb_variance)[cells.cell]
        return Cleaned(separation, cells.combine(separation.cmb_weights), weight)

    def data_terms(self, cleaned: Cleaned, cmb: Array, correction: Correction) -> DataTerms:
        """The data terms for a CMB map Ya of shape (2, npix)."""
        cells, form, separation = self.cells, self.mixing.form, cleaned.separation
        difference = cleaned.cmb - cmb
        pull = cleaned.weight * difference
        misfit = cells.total(np.einsum("sp,sp->p", pull, difference))
        extra, extra_slope = correction(1 / separation.cmb_variance)
        action = separation.chi2(cells.root) + misfit + extra
        gradient = mixing_gradient(
            separation, cells.root, 2 * cells.correlate(pull), misfit + extra_slope
        )
        return DataTerms(
            cells.by_region(action), cells.by_region(gradient[:, form.rows, form.columns]), pull
        )


def prior_action(covariance: Isotropic, coefficients: Array) -> float:
    """a^T C^-1 a + ln|C|."""
    quadratic = np.vdot(coefficients, covariance.inverse @ coefficients)
    return float(quadratic) + covariance.log_determinant()
