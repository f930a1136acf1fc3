"""The CMB given everything else: a Gaussian of precision A = C^-1 + Y^T w Y.

A cheap stand-in for A is dense on the lowest multipoles and isotropic above. It preconditions the
solver and shapes the moves, so a rough one costs speed and never changes the posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cholesky

from micmac.arrays import Array
from micmac.errors import SolverError
from micmac.inference.solvers import Solution, conjugate_gradient
from micmac.sphere.coupling import (
    SINGLE_PRECISION,
    Coupling,
    ExactCoupling,
    dense_coupling,
    fast_coupling,
)
from micmac.sphere.transforms import Harmonics, Isotropic

DENSE_LMAX = 12


@dataclass(frozen=True)
class RoughCoupling:
    """Y^T w Y, roughly."""

    low: Array  # dense on the first E modes, then as many B modes
    depth: float  # 1 / N_ell where the sky is observed, uK^-2
    sky_fraction: float


def rough_coupling(harmonics: Harmonics, weight: Array) -> RoughCoupling:
    lmax = min(DENSE_LMAX, harmonics.lmax // 4)
    low = np.zeros((0, 0))
    if harmonics.lmin <= lmax and np.ptp(weight) > 0.1 * weight.mean():
        low = dense_coupling(Harmonics(harmonics.nside, harmonics.lmin, lmax), weight)
    sky_fraction = float(weight.mean() ** 2 / np.mean(weight**2))
    return RoughCoupling(low, harmonics.pixel_density * weight.mean() / sky_fraction, sky_fraction)


@dataclass(frozen=True)
class Approximation:
    """The stand-in for A at one covariance C. Every method maps coefficients (2, n_modes)."""

    covariance: Isotropic
    coupling: RoughCoupling

    @property
    def _n_low(self) -> int:
        return len(self.coupling.low) // 2

    @cached_property
    def _factor(self) -> Array:
        """L, with L L^T the dense block."""
        block = self.covariance.inverse.added_to(self.coupling.low)
        return cholesky(block.T, lower=True, overwrite_a=True, check_finite=False)

    def _wiener(self, depth: float) -> Isotropic:
        return self.covariance.function(lambda c: c / (1 + c * depth))

    @cached_property
    def _observed(self) -> Isotropic:
        return self._wiener(self.coupling.depth)

    @cached_property
    def _sky_average(self) -> Isotropic:
        return self._wiener(self.coupling.depth * self.coupling.sky_fraction)

    @cached_property
    def _spread(self) -> Isotropic:
        """The geometric mean, over the sky, of a mode's posterior standard deviation."""
        depth, fraction = self.coupling.depth, self.coupling.sky_fraction
        return self.covariance.function(lambda c: np.sqrt(c / (1 + c * depth) ** fraction))

    def _apply(self, high: Isotropic, low: Callable[[Array], Array], vector: Array) -> Array:
        image = high @ vector
        if self._n_low:
            image[:, : self._n_low] = low(vector[:, : self._n_low].ravel()).reshape(2, -1)
        return image

    def _divide(self, low: Array, *, transposed: bool) -> Array:
        return blas.dtrsv(self._factor, low, lower=True, trans=transposed)

    def _solve_low(self, low: Array) -> Array:
        return self._divide(self._divide(low, transposed=False), transposed=True)

    def precondition(self, residual: Array) -> Array:
        return self._apply(self._sky_average, self._solve_low, residual)

    def solve(self, source: Array) -> Array:
        """Nearly A^-1, for a source in the observed sky."""
        return self._apply(self._observed, self._solve_low, source)

    def source_of(self, solution: Array) -> Array:
        """The inverse of `solve`."""
        return self._apply(
            self._observed.inverse, lambda low: self._factor @ (low @ self._factor), solution
        )

    def spread(self, standard: Array) -> Array:
        """G, with G G^T nearly A^-1."""
        return self._apply(self._spread, lambda low: self._divide(low, transposed=True), standard)

    def standardise(self, fluctuation: Array) -> Array:
        """The inverse of `spread`."""
        return self._apply(self._spread.inverse, lambda low: low @ self._factor, fluctuation)

    @property
    def log_spread(self) -> float:
        """ln|G|."""
        if not self._n_low:
            return self._spread.log_determinant()
        n_dense_ells = int(np.sum(self.covariance.multiplicity.cumsum() <= self._n_low))
        high = self._spread.log_determinant(n_dense_ells)
        return float(high - np.log(np.diag(self._factor)).sum())


@dataclass(frozen=True)
class CmbConditional:
    harmonics: Harmonics
    weight: Array  # w, (npix,)
    approximation: Approximation  # holds C
    tolerance: float
    max_steps: int

    @cached_property
    def coupling(self) -> Coupling:
        """The fast coupling, unless its rounding could move a draw by a tenth of the tolerance."""
        harmonics = self.harmonics
        variance = harmonics.multiplicity @ self.approximation.covariance.blocks.trace(0, 1, 2)
        signal_to_noise = variance * self.approximation.coupling.depth
        error = (SINGLE_PRECISION * signal_to_noise) ** 2 / (2 * harmonics.n_modes)
        build = fast_coupling if error < self.tolerance / 10 else ExactCoupling
        return build(harmonics, self.weight)

    def precision(self, coefficients: Array) -> Array:
        """A."""
        image = self.coupling(coefficients)
        image += self.approximation.covariance.inverse @ coefficients
        return image

    def solve(self, source: Array, start: Array | None = None, tighter: float = 1.0) -> Solution:
        """A^-1 source. Raises SolverError rather than return an unconverged one."""
        solution = conjugate_gradient(
            self.precision,
            source if start is None else source - self.precision(start),
            preconditioner=self.approximation.precondition,
            inverse_bound=self.approximation.covariance.__matmul__,
            tolerance=self.tolerance / tighter,
            max_steps=self.max_steps,
        )
        if not solution.converged:
            raise SolverError(
                f"the CMB solve did not converge in {solution.steps} steps. Check the maps' units "
                "and depths; if they are right, raise sampler.max_solver_steps"
            )
        return solution if start is None else solution._replace(value=start + solution.value)

    def mean(self, cleaned_map: Array, start: Array | None = None) -> Solution:
        """The Wiener filter of m, more tightly solved than a draw."""
        return self.solve(self.harmonics.adjoint(self.weight * cleaned_map), start, tighter=10)

    def draw(
        self, cleaned_map: Array | float, mean_guess: Array | float, *, rng: np.random.Generator
    ) -> tuple[Solution, Array]:
        """A constrained realisation, Wiener filter and fluctuation in one solve, and its source.

        The source has mean Y^T w m and covariance A. Under a mask the answer is close to the
        prior draw within the source, and those modes converge last, so the solve starts there.
        """
        covariance = self.approximation.covariance
        observed, root = self.weight > 0, np.sqrt(self.weight)
        maps = np.zeros((2, len(root)))
        for stokes in maps:
            stokes[observed] = rng.standard_normal(np.count_nonzero(observed))
        maps += root * cleaned_map
        maps *= root
        prior = covariance.function(np.sqrt) @ rng.standard_normal((2, self.harmonics.n_modes))
        source = self.harmonics.adjoint(maps) + covariance.inverse @ prior
        return self.solve(source, mean_guess + (not observed.all()) * prior), source
