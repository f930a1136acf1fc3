"""The CMB's power in each bin, with the foregrounds and their SEDs marginalised.

The amplitudes give way to a free power c in each bin, and the model S is made linear in all its
parameters about the posterior's mode. With J its slopes, M the data's covariance there, and Q the
prior's precision, generalised least squares gives

    covariance = (J^T M^-1 J + Q)^-1,        step = covariance (J^T M^-1 (R - S) - prior's pull)

The result is linear in the data R, so its windows follow exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from micmac.arrays import Array
from micmac.data.cmb_bandpowers import CmbBandpowers
from micmac.likelihood.bandpower.windowed import Windowed
from micmac.linear.newton import central_differences, inverse_root
from micmac.problem.bandpowers import BandpowerProblem
from micmac.sky.model import SkyModel

_BRIGHTER = 0.1  # sd: the rise in the CMB's power over which its errors' growth is measured


def prior_terms(sky: SkyModel, point: Array) -> tuple[Array, Array]:
    """The prior's pull and precision in each coordinate: half its action's two derivatives."""

    def action(point: Array) -> Array:
        parameters, log_slope = sky.constrain(point)
        return sky.prior_action(parameters) - 2 * log_slope

    slope, curvature = central_differences(action, point)
    return slope / 2, curvature.clip(0) / 2


class _Linear(NamedTuple):
    """Slopes of the bandpowers. Those of a bin's own parameters are zero in the other bins."""

    data: Windowed
    local: Array  # (n_bins, n_local, n_maps, n_maps): the CMB's fields, then any free power
    shared: Array  # (n_shared, n_bins, n_maps, n_maps)
    precision: Array  # (n_shared,) of the prior

    def whitened(self, model: Array, local: Array, shared: Array) -> sparse.csr_array:
        """M^-1/2 times such slopes, (n_data, n_bins n_local + n_shared), with M at this model."""
        scaling, errors = self.data.form.scaling(model), self.data.form.errors
        of_bins = errors.elements(scaling[:, None] @ local @ scaling.mT[:, None]).mT
        of_all = errors.elements(scaling @ shared @ scaling.mT)
        of_all = of_all.reshape(len(shared), len(model) * len(errors.spectra))
        columns = sparse.hstack([sparse.block_diag(list(of_bins)), sparse.csr_array(of_all.T)])
        n_blocks, size = errors.whitening.shape[:2]
        blocks = (errors.whitening, np.arange(n_blocks), np.arange(n_blocks + 1))
        whitening = sparse.bsr_array(blocks, shape=(n_blocks * size,) * 2)
        return sparse.csr_array(whitening) @ sparse.csr_array(columns)

    def solve(self, model: Array) -> tuple[sparse.csr_array, Array]:
        """M^-1/2 J, and the covariance of all the parameters."""
        design = self.whitened(model, self.local, self.shared)
        prior = np.pad(self.precision, (design.shape[1] - len(self.shared), 0))
        root = inverse_root((design.T @ design).toarray() + np.diag(prior))
        return design, root @ root.T


def _linearised(
    problem: BandpowerProblem, data: Windowed, sky: SkyModel, mode: Array, power: Array | None
) -> tuple[_Linear, Array]:
    """With the prior's pull. The CMB's slope is its fiducial shape, at a mean D_ell of 1 uK^2."""
    amplitudes, windows = sky.constrain(mode)[0].amplitudes, data.windows

    def model(point: Array) -> Array:
        parameters = sky.constrain(point)[0]._replace(amplitudes=amplitudes)
        rest = data.settled(sky, parameters)
        return rest + data.free.bandpowers(data.seds(sky, parameters), power) if data.free else rest

    fields, d_ell = np.unique(problem.bandpowers.field), problem.mean_windows
    shapes = [windows.response(problem.fiducial * np.eye(2)[f]) for f in fields]
    units = [d_ell[:, i] @ problem.fiducial[:, f] for i, f in enumerate(fields)]
    local = np.stack([s / u[:, None, None] for s, u in zip(shapes, units, strict=True)], axis=1)
    if data.free:
        local = np.hstack([local, data.free.slopes(data.seds(sky, sky.constrain(mode)[0]))])
    others = np.concatenate(sky.split(np.arange(sky.size))[::2])
    pull, precision = (values[others] for values in prior_terms(sky, mode))
    return _Linear(data, local, central_differences(model, mode)[0][others], precision), pull


def cmb_bandpowers(
    problem: BandpowerProblem, data: Windowed, sky: SkyModel, mode: Array
) -> CmbBandpowers:
    """`mode` is in the sky's coordinates."""
    parameters, windows = sky.constrain(mode)[0], data.windows
    model, power, _ = data.model(sky, parameters, np.zeros(data.size))
    linear, pull = _linearised(problem, data, sky, mode, power)
    (n_bins, n_local), fields = linear.local.shape[:2], np.unique(problem.bandpowers.field)
    wanted = (np.arange(len(fields))[:, None] + n_local * np.arange(n_bins)).ravel()
    field, (design, covariance) = np.repeat(fields, n_bins), linear.solve(model)

    # Each window's spectra, as slopes of their own, show how the estimate responds to C_ell.
    in_window = windows.rows == np.arange(len(windows.weights))[:, None, None, None]
    weights = np.zeros((len(wanted), len(windows.ells)))
    for own in fields:
        each = np.broadcast_to(1.0 * in_window[:, own], (n_bins, *in_window[:, own].shape))
        overlap = design.T @ linear.whitened(model, each, linear.shared[:0])
        response = covariance[wanted[field == own]] @ overlap.toarray()
        weights[field == own] = response @ np.concatenate(windows.weights.swapaxes(0, 1))
    fiducial = (weights * sky.cmb.spectra(parameters.amplitudes).T[field]).sum(axis=1)

    residual = linear.whitened(model, linear.local[:, :0], (data.form.measured - model)[None])
    source = (design.T @ residual).toarray()[:, 0] - np.pad(pull, (n_bins * n_local, 0))
    estimate, sd = fiducial + covariance[wanted] @ source, np.sqrt(np.diag(covariance)[wanted])

    rise = _BRIGHTER * sd.reshape(len(fields), n_bins).T
    brighter = model + (rise[..., None, None] * linear.local[:, : len(fields)]).sum(axis=1)
    growth = np.sqrt(np.diag(linear.solve(brighter)[1])[wanted]) / sd - 1
    return CmbBandpowers(
        field,
        np.tile(problem.bandpowers.ell, len(fields)),
        estimate,
        covariance[np.ix_(wanted, wanted)],
        fiducial,
        _noise(growth / (_BRIGHTER * sd), estimate, fiducial),
        windows.ells,
        weights,
    )


def _noise(slope: Array, estimate: Array, fiducial: Array) -> Array:
    """N, where the errors grow by `slope` = 1 / (fiducial + N). It keeps estimate + N positive."""
    total = np.divide(1, slope, out=np.full(len(slope), np.inf), where=slope * fiducial > 1e-9)
    return np.maximum(total, 1.1 * (fiducial - estimate)) - fiducial
