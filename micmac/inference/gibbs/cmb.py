"""The CMB given everything else: a Gaussian of precision A = C^-1 + Y^T w Y."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from micmac.arrays import Array
from micmac.errors import SolverError
from micmac.inference.gibbs.approximation import Approximation
from micmac.sphere.coupling import SINGLE_PRECISION, Coupling, ExactCoupling, fast_coupling
from micmac.sphere.harmonics import Harmonics
from micmac.sphere.solver import Solution, conjugate_gradient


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
