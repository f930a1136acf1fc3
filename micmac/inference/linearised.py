"""The model of some bandpowers, made linear in its parameters about one point.

With J the slopes of the model S, M the data's covariance there, and Q the prior's precision,
generalised least squares gives

    covariance = (J^T M^-1 J + Q)^-1,        step = covariance (J^T M^-1 (R - S) - prior's pull)

A parameter is shared by all the bins, or is local to one, as the foregrounds' power is. The local
ones are projected out. The step is linear in the data R, so its windows and its correlation with
any other such step follow exactly.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from micmac.arrays import Array
from micmac.likelihood.bandpower.forms import Errors, Form
from micmac.likelihood.bandpower.windowed import Windowed
from micmac.linear.newton import central_differences
from micmac.problem.bandpowers import BandpowerProblem
from micmac.sky.model import Parameters, SkyModel

# Of a column of unit length: what is left of one that the others already span, but for rounding.
DEGENERATE = 1e-7


def prior_terms(sky: SkyModel, point: Array) -> tuple[Array, Array]:
    """The prior's pull and precision in each coordinate: half its action's two derivatives."""

    def action(point: Array) -> Array:
        parameters, log_slope = sky.constrain(point)
        return sky.prior_action(parameters) - 2 * log_slope

    slope, curvature = central_differences(action, point)
    return slope / 2, curvature.clip(0) / 2


class Whitening(NamedTuple):
    """M^-1/2 at one model. The rows come in groups that are independent: the bins, or else one."""

    errors: Errors
    scaling: Array

    @classmethod
    def at(cls, form: Form, model: Array) -> "Whitening":
        return cls(form.errors, form.scaling(model))

    def _columns(self, slopes: Array) -> Array:
        return self.errors.elements(self.scaling[:, None] @ slopes @ self.scaling.mT[:, None]).mT

    def _grouped(self, columns: Array) -> Array:
        blocks, count = self.errors.whitening, columns.shape[-1]
        whitened = blocks @ columns.reshape(*blocks.shape[:2], count)
        groups = min(len(blocks), len(self.scaling))
        return whitened.reshape(groups, blocks[..., 0].size // groups, count)

    def shared(self, slopes: Array) -> Array:
        """(n_groups, n_rows, n), from bandpowers (n, n_bins, n_maps, n_maps)."""
        return self._grouped(self._columns(slopes.swapaxes(0, 1)))

    def each_bin(self, slopes: Array) -> Array:
        """(n_groups, n_rows, n_bins n), for slopes (n_bins, n, n_maps, n_maps) of one bin each."""
        return self._grouped(block_diag(*self._columns(slopes)))

    def local(self, slopes: Array) -> Array:
        """The same, without the columns that are zero throughout a group."""
        is_one = len(self.errors.whitening) == 1
        return self.each_bin(slopes) if is_one else self._grouped(self._columns(slopes))


class LeastSquares(NamedTuple):
    """Whitened, so that each row has unit variance."""

    residual: Array  # (n_groups, n_rows)
    shared: Array  # (n_groups, n_rows, n_shared)
    local: Array  # (n_groups, n_rows, n_local)
    pull: Array  # (n_shared,) of the prior, as is the next
    precision: Array

    def with_shared(self, columns: Array, precision: Array | float = 0.0) -> "LeastSquares":
        """New parameters come first, with priors that are centred where they are."""
        zeros = np.zeros(columns.shape[-1])
        return self._replace(
            shared=np.dstack([columns, self.shared]),
            pull=np.concatenate([zeros, self.pull]),
            precision=np.concatenate([zeros + precision, self.precision]),
        )

    def with_local(self, columns: Array) -> "LeastSquares":
        return self._replace(local=np.dstack([self.local, columns]))


class Estimates(NamedTuple):
    """For the shared parameters."""

    step: Array
    covariance: Array
    influence: Array  # (n_shared, n_data + n_shared): of each row, and then of each prior's centre
    settled: Array  # (n_shared,): whether the data or the prior settle each
    chi2: float  # after the step
    n_fitted: float


def _lengths(columns: Array) -> Array:
    lengths = np.linalg.norm(columns, axis=-2, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


def _without_local(design: LeastSquares, columns: Array) -> tuple[Array, int]:
    """Columns (n_groups, n_rows, n) as (n_data, n); and the number of local parameters."""
    basis, strengths, _ = np.linalg.svd(design.local / _lengths(design.local), full_matrices=False)
    basis = basis * (strengths > DEGENERATE)[:, None]
    left = np.concatenate(columns - basis @ (basis.mT @ columns))
    return left, int((strengths > DEGENERATE).sum())


def unexplained(design: LeastSquares, columns: Array) -> Array:
    """What no parameter can take up of some columns, with the prior's rows after the data's."""
    count, prior = columns.shape[-1], np.diag(np.sqrt(design.precision))
    both = _without_local(design, np.dstack([columns, design.shared]))[0]
    both = np.vstack([both, np.pad(prior, [(0, 0), (count, 0)])])
    lengths = _lengths(np.vstack([np.concatenate(design.shared), prior]))
    basis, values, _ = np.linalg.svd(both[:, count:] / lengths, full_matrices=False)
    basis = basis[:, values > DEGENERATE]
    return both[:, :count] - basis @ (basis.T @ both[:, :count])


def estimates_of(design: LeastSquares) -> Estimates:
    """Parameters may be degenerate, as a channel's elements are once its data are freed."""
    both, n_local = _without_local(design, np.dstack([design.residual, design.shared]))
    prior = np.diag(np.sqrt(design.precision))
    lengths = _lengths(np.vstack([np.concatenate(design.shared), prior]))
    left, values, right = np.linalg.svd(np.vstack([both[:, 1:], prior]) / lengths, False)
    kept = values > DEGENERATE
    root, left = right[kept].T / values[kept] / lengths.T, left[:, kept]
    influence, covariance = root @ left.T, root @ root.T
    step = influence[:, : len(both)] @ both[:, 0] - covariance @ design.pull
    return Estimates(
        step,
        covariance,
        influence,
        (right[~kept] ** 2).sum(axis=0) < DEGENERATE**0.5,
        float(((both[:, 0] - both[:, 1:] @ step) ** 2).sum()),
        float(n_local + (left[: len(both)] ** 2).sum()),
    )


class Linearised(NamedTuple):
    """Slopes are bandpowers (n_bins, n_maps, n_maps), after the axis of the parameters."""

    data: Windowed
    sky: SkyModel
    parameters: Parameters
    model: Array
    amplitudes: Array  # in the amplitudes themselves
    others: Array  # in the coordinates of all the sky's other parameters
    local: Array  # (n_bins, n_local, n_maps, n_maps): in any free power of the foregrounds
    pull: Array  # of the others' prior, as is the next
    precision: Array

    @property
    def cmb(self) -> Array:
        """The CMB's share of the model."""
        sky, parameters = self.sky, self.parameters
        own = sky.with_gains(sky.cmb.components(parameters.amplitudes), parameters)
        return self.data.seen(sky, parameters, own)

    def design(self, whitening: Whitening) -> LeastSquares:
        """With the amplitudes held."""
        residual = whitening.shared((self.data.form.measured - self.model)[None])[..., 0]
        slopes = whitening.shared(self.others), whitening.local(self.local)
        return LeastSquares(residual, *slopes, self.pull, self.precision)


def linearise(data: Windowed, sky: SkyModel, point: Array) -> Linearised:
    """At the sky's coordinates `point`, with any free power of the foregrounds at its estimate."""
    parameters = sky.constrain(point)[0]
    model, power, _ = data.model(sky, parameters, np.zeros(data.size))
    own = np.delete(np.arange(sky.size), sky.split(np.arange(sky.size)).amplitudes)

    def at(others: Array, amplitudes: Array = parameters.amplitudes) -> Array:
        moved = point.copy()
        moved[own] = others
        here = sky.constrain(moved)[0]._replace(amplitudes=amplitudes)
        rest = data.settled(sky, here)
        return rest + data.free.bandpowers(data.seds(sky, here), power) if data.free else rest

    local = np.zeros((len(model), 0, *model.shape[1:]))
    return Linearised(
        data,
        sky,
        parameters,
        model,
        central_differences(partial(at, point[own]), parameters.amplitudes, 1.0)[0],
        central_differences(at, point[own])[0].reshape(-1, *model.shape),
        data.free.slopes(data.seds(sky, parameters)) if data.free else local,
        *(values[own] for values in prior_terms(sky, point)),
    )


def cmb_slopes(problem: BandpowerProblem) -> Array:
    """Local slopes (n_bins, n_fields, n_maps, n_maps): the fiducial shape, at D_ell = 1 uK^2."""
    fields, windows = np.unique(problem.bandpowers.field), problem.bandpowers.windows
    shapes = [windows.response(problem.fiducial * np.eye(2)[f]) for f in fields]
    units = [problem.mean_windows[:, i] @ problem.fiducial[:, f] for i, f in enumerate(fields)]
    return np.stack([s / u[:, None, None] for s, u in zip(shapes, units, strict=True)], axis=1)
