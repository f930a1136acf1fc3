"""The stack given everything else: a Gaussian of precision A = Lambda^-1 + Y^T G^T P G Y.

Lambda is C for the CMB, and one for the other fields. The solver works on packed coefficients.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.pixel.approximation import Approximation
from micmac.likelihood.pixel.conditional import CmbConditional, converged
from micmac.likelihood.pixel.stack import Stack
from micmac.linear.cg import Solution, conjugate_gradient, fall_to_come
from micmac.sphere.transforms import Isotropic

# Where the noise fields are weak, the CMB's modes along the mask's edge are the slow ones. Steps on
# the CMB alone are cheap, so a few of them go into the preconditioner.
_INNER_STEPS = 4
_LOOK_BACK = {"red": 5, "weak": 2}  # steps of the stack that estimate its error
_TIGHTER_FOR_MEAN = 50


@dataclass(frozen=True)
class StackConditional:
    stack: Stack
    approximation: Approximation  # holds C
    cmb: CmbConditional  # with the other fields held

    @property
    def tolerance(self) -> float:
        return self.cmb.tolerance

    def _on_cmb(self, operator: Isotropic, packed: Array) -> Array:
        """The operator on the CMB, and the identity on the other fields."""
        image = packed.copy()
        image[:, :2] = (operator @ packed[:, :2].T).T
        return image

    def _precision(self, packed: Array) -> Array:
        image = self.stack.coupling(packed)
        image += self._on_cmb(self.approximation.covariance.inverse, packed)
        return image

    def precision(self, coefficients: Array) -> Array:
        """A."""
        return self._precision(self.stack.packed(coefficients)).T.astype(float)

    @cached_property
    def _sky_average(self) -> Array:
        """The inverse of A's block at each multipole, were the observed sky spread over all."""
        coupling = self.stack.mean_coupling() * np.mean(self.cmb.weight > 0)
        blocks = np.kron(coupling, np.eye(2))
        blocks[:, 2:, 2:] += np.eye(blocks.shape[1] - 2)
        blocks[:, :2, :2] += self.approximation.covariance.inverse.blocks
        scale = np.diagonal(blocks, axis1=1, axis2=2)[..., None] ** -0.5
        inverse = scale * np.linalg.inv(scale * blocks * scale.mT) * scale.mT
        return inverse.astype(self.stack.transform.dtype)

    def _precondition(self, residual: Array) -> Array:
        image = self.cmb.harmonics.by_multipole(self._sky_average, residual)
        if block := self.approximation.coupling.low_block:
            low = block.solve(self.stack.fields, residual)
            image[: len(low)] = low
        elif not self.stack.fields.are_red:
            source = residual[:, :2].T.astype(float, order="C")
            image[:, :2] += self.cmb.rough_solve(source, _INNER_STEPS).T
        return image

    def _improved(self, start: Array | float, residual: Array, tighter: float) -> Solution:
        """`start`, plus A^-1 times its packed residual."""
        look_back = _LOOK_BACK["red" if self.stack.fields.are_red else "weak"]
        solution = conjugate_gradient(
            self._precision,
            residual,
            preconditioner=self._precondition,
            inverse_bound=lambda packed: self._on_cmb(self.approximation.covariance, packed),
            tolerance=self.tolerance / tighter,
            max_steps=self.cmb.max_steps,
            error_estimate=partial(fall_to_come, look_back=look_back),
        )
        value = converged(solution).value.T.astype(float, order="C")
        value += start
        return solution._replace(value=value)

    def solve(self, source: Array, start: Array | None = None, tighter: float = 1.0) -> Solution:
        """A^-1 source."""
        if start is None:
            return self._improved(0.0, self.stack.packed(source), tighter)
        return self._improved(start, self.stack.packed(source - self.precision(start)), tighter)

    def _pull(self, maps: Array, coefficients: Array) -> Array:
        """Of a residual's maps on the fields, less the prior's on the coefficients; packed."""
        pull = self.stack.adjoint(maps)
        pull -= self._on_cmb(self.approximation.covariance.inverse, self.stack.packed(coefficients))
        return pull

    def _zeros(self) -> Array:
        return np.zeros(self.stack.fields.scale.shape[::-1])

    def mean(self, start: Array | None = None, tighter: float = _TIGHTER_FOR_MEAN) -> Solution:
        """The Wiener filter, by default tightly enough for the action there to be compared."""
        start = self._zeros() if start is None else start
        return self._improved(start, self._pull(self.stack.residual(start).maps, start), tighter)

    def _prior_draw(self, rng: np.random.Generator) -> Array:
        fields = rng.standard_normal(self.stack.fields.scale.shape[::-1])
        fields[:2] = self.approximation.covariance.function(np.sqrt) @ fields[:2]
        return fields

    def _white_noise(self, rng: np.random.Generator) -> Array:
        noise, observed = np.zeros_like(self.stack.data), self.cmb.weight > 0
        shape = (np.count_nonzero(observed), 2 * noise.shape[1])
        noise[observed] = rng.standard_normal(shape).view(complex)
        return noise

    def simulated(self, *, rng: np.random.Generator) -> "StackConditional":
        """For data that are drawn from the model, without foregrounds."""
        fields, noise = self._prior_draw(rng), replace(self.stack, data=self._white_noise(rng))
        data = noise.residual(-fields).channels.astype(complex)
        return replace(self, stack=replace(self.stack, data=data))

    def draw(self, mean_guess: Array, *, rng: np.random.Generator) -> Solution:
        """A constrained realisation: the Wiener filter for data and a prior mean that are shaken.

        Under a mask the answer is close to the prior's draw, so the solve starts there.
        """
        start = self._prior_draw(rng) + mean_guess
        shaken = replace(self.stack, data=self.stack.data + self._white_noise(rng))
        return self._improved(start, self._pull(shaken.residual(start).maps, mean_guess), 1.0)

    def misfit(self, coefficients: Array) -> float:
        """The part of the action that depends on the coefficients, but for the CMB's prior."""
        return self.stack.residual(coefficients).chi2 + float(np.vdot(*2 * [coefficients[2:]]))

    def rough_misfits(self, anchor: Array, others: Iterable[Array]) -> list[float]:
        """Those of the others, less the anchor's."""
        first = self.misfit(anchor)
        return [self.misfit(coefficients) - first for coefficients in others]

    def _prior(self, coefficients: Array) -> float:
        cmb, others = coefficients[:2], coefficients[2:]
        inverse = self.approximation.covariance.inverse
        return float(np.vdot(cmb, inverse @ cmb) + np.vdot(others, others))

    def value(self, coefficients: Array) -> float:
        """The action without determinants. At the Wiener filter it is d^T Sigma^-1 d."""
        return self.stack.residual(coefficients).chi2 + self._prior(coefficients)

    def action(self, coefficients: Array) -> tuple[float, Array, Array]:
        """`value`, and its gradients in each cell's F and in the coefficients."""
        residual = self.stack.residual(coefficients)
        value, by_columns = residual.chi2 + self._prior(coefficients), self.stack.gradient(residual)
        return value, by_columns, -2 * self._pull(residual.maps, coefficients).T
