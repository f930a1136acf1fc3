"""The CMB given everything else: a Gaussian of precision A = C^-1 + Y^T w Y."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from micmac.arrays import Array
from micmac.errors import SolverError
from micmac.likelihood.pixel.approximation import Approximation
from micmac.linear.cg import LOOK_BACK, Solution, conjugate_gradient, recent_fall
from micmac.sphere.coupling import (
    SINGLE_PRECISION,
    Coupling,
    ExactCoupling,
    fast_coupling,
)
from micmac.sphere.transforms import Harmonics

TETHER = 0.25  # the share of the noise's precision that holds a redraw
# Its error is of one sign in the masked modes, and adds up until the next fresh draw.
_TIGHTER_FOR_REDRAW = 1000


def single_precision_will_do(approximation: Approximation, tolerance: float) -> bool:
    """Unless its rounding could move a draw by a tenth of the tolerance."""
    covariance = approximation.covariance
    variance = covariance.multiplicity @ covariance.blocks.trace(0, 1, 2)
    error = (SINGLE_PRECISION * variance * approximation.coupling.depth) ** 2
    return bool(error / (2 * covariance.multiplicity.sum()) < tolerance / 10)


def converged(solution: Solution) -> Solution:
    """Raises SolverError rather than pass on a solution that is not."""
    if not solution.converged:
        raise SolverError(
            f"the CMB solve did not converge in {solution.steps} steps. Check the maps' units "
            "and depths; if they are right, raise sampler.max_solver_steps"
        )
    return solution


@dataclass(frozen=True)
class CmbConditional:
    harmonics: Harmonics
    cleaned_map: Array | float  # m, (2, npix)
    weight: Array  # w, (npix,)
    approximation: Approximation  # holds C
    tolerance: float
    max_steps: int
    look_back: int = LOOK_BACK  # steps that estimate a solve's error

    @cached_property
    def coupling(self) -> Coupling:
        rough = single_precision_will_do(self.approximation, self.tolerance)
        return (fast_coupling if rough else ExactCoupling)(self.harmonics, self.weight)

    @property
    def is_masked(self) -> bool:
        """If not, a fresh solve is short, and a redraw gains nothing."""
        return not self.weight.all()

    def _precision_with(self, approximation: Approximation, coefficients: Array) -> Array:
        image = self.coupling(coefficients)
        image += approximation.covariance.inverse @ coefficients
        return image

    def precision(self, coefficients: Array) -> Array:
        """A."""
        return self._precision_with(self.approximation, coefficients)

    def _solve_with(
        self, approximation: Approximation, source: Array, tighter: float, look_back: int
    ) -> Solution:
        """A^-1 source, for the C of that approximation."""
        return converged(
            conjugate_gradient(
                partial(self._precision_with, approximation),
                source,
                preconditioner=approximation.precondition,
                inverse_bound=approximation.covariance.__matmul__,
                tolerance=self.tolerance / tighter,
                max_steps=self.max_steps,
                error_estimate=partial(recent_fall, look_back=look_back),
            )
        )

    def solve(self, source: Array, start: Array | None = None, tighter: float = 1.0) -> Solution:
        """A^-1 source."""
        residual = source if start is None else source - self.precision(start)
        solution = self._solve_with(self.approximation, residual, tighter, self.look_back)
        return solution if start is None else solution._replace(value=start + solution.value)

    def rough_solve(self, source: Array, steps: int) -> Array:
        """So many steps towards A^-1 source."""
        return conjugate_gradient(
            self.precision,
            source,
            preconditioner=self.approximation.precondition,
            inverse_bound=self.approximation.covariance.__matmul__,
            tolerance=1e-20,
            max_steps=steps,
        ).value

    @cached_property
    def _weighted_data(self) -> Array:
        """Y^T w m."""
        return self.harmonics.adjoint(self.weight * self.cleaned_map)

    def mean(self, start: Array | None = None) -> Solution:
        """The Wiener filter of m, more tightly solved than a draw."""
        return self.solve(self._weighted_data, start, tighter=10)

    def draw(self, mean_guess: Array | float, *, rng: np.random.Generator) -> Solution:
        return self.draw_with_source(mean_guess, rng=rng)[0]

    def _shaken_data(self, rng: np.random.Generator) -> Array:
        """Y^T w (m + n), for a fresh draw n of the noise."""
        observed, root = self.weight > 0, np.sqrt(self.weight)
        maps = np.zeros((2, len(root)))
        for stokes in maps:
            stokes[observed] = rng.standard_normal(np.count_nonzero(observed))
        maps += root * self.cleaned_map
        maps *= root
        return self.harmonics.adjoint(maps)

    def draw_with_source(
        self, mean_guess: Array | float, *, rng: np.random.Generator
    ) -> tuple[Solution, Array]:
        """A constrained realisation, Wiener filter and fluctuation in one solve, and its source.

        The source has mean Y^T w m and covariance A. Under a mask the answer is close to the
        prior draw within the source, and those modes converge last, so the solve starts there.
        """
        covariance, source = self.approximation.covariance, self._shaken_data(rng)
        prior = covariance.function(np.sqrt) @ rng.standard_normal((2, self.harmonics.n_modes))
        source += covariance.inverse @ prior
        return self.solve(source, mean_guess + self.is_masked * prior), source

    def redraw(self, last: Array, *, rng: np.random.Generator) -> Solution:
        """A draw that is tethered to the last one. It leaves this conditional as it is.

        It is two Gibbs steps: y ~ N(last, T), then the CMB given y too, whose precision is
        A + T^-1. The tether T^-1 tops C^-1 up to a share of the noise's precision. That holds the
        masked modes, which make a solve slow, and leaves the observed ones almost free.
        """
        tethered, covariance = self.approximation.tethered(TETHER), self.approximation.covariance
        excess = 2 * tethered.covariance.inverse.blocks - covariance.inverse.blocks
        shake = replace(covariance, blocks=excess).function(np.sqrt)
        source = self._shaken_data(rng) + shake @ rng.standard_normal(last.shape)
        residual = source - self.precision(last)
        step = self._solve_with(tethered, residual, _TIGHTER_FOR_REDRAW, look_back=1)
        return step._replace(value=last + step.value)

    def misfit(self, coefficients: Array) -> float:
        """The part of the action that depends on the coefficients, but for the CMB's prior."""
        difference = self.harmonics.synthesis(coefficients)
        difference -= self.cleaned_map
        return float(np.vdot(difference, self.weight * difference))

    def rough_misfits(self, anchor: Array, others: Iterable[Array]) -> list[float]:
        """Those of the others, less the anchor's, at the coupling's cost.

        The expansion about the anchor is exact, and the changes are small enough for single
        precision.
        """
        slope = 2 * (self.coupling(anchor) - self._weighted_data)
        changes = (coefficients - anchor for coefficients in others)
        return [float(np.vdot(slope, change)) + self.coupling.power(change) for change in changes]
