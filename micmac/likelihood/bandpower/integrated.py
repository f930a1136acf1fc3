"""The projected likelihood on expected data, with the mixing elements integrated out.

An error dF in the foregrounds' SEDs leaves dF s in the data, where s is the foregrounds' own
amplitudes. Where they outshine the noise s is well measured, and the action is quadratic in dF.
So the integral over dF is Gaussian, and on average over the CMB and the noise it gives

    -2 ln L = sum of nu [tr(M R) + ln|W^T S W|]  -  g^T H^-1 g  -  tr(H^-1 V)  +  ln|H|

    M = W (W^T S W)^-1 W^T          g = sum of nu M R L^T
    H = sum of nu M (x) P           V = sum of nu (M S_0 M) (x) P

The sums run over the bins of E and of B, and the symbols are those of `projected.py`. L is the
least-squares estimator of s, P is the power of s, and (x) is the Kronecker product. S_0 is the
covariance of what is random in the data, so V is the variance of g. With it, fitting the SEDs costs
modes and biases nothing.

The CMB and the scatter span only k directions among the channels, which are taken as a basis. So
only k x k matrices depend on the parameters. Everything takes NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array, each_matrix, namespace
from micmac.likelihood.bandpower.posterior import BandpowerLikelihood
from micmac.likelihood.bandpower.projected import Projected
from micmac.sky.free_seds import FreeSeds
from micmac.sky.mixing import MAX_ELEMENT
from micmac.sky.model import Parameters, SkyModel

# Of P's diagonal, which is added to it: rounding must not give an absent foreground negative power.
_FAINTEST = 1e-11


class Expansion(NamedTuple):
    """About one mixing matrix. The leading axis n runs over the bins, with E and B in each.

    In the basis the noise is one. A symmetric matrix of it is packed as its p upper entries.
    """

    sky: SkyModel
    binning: Array  # (n, n_ell, 2)
    modes: Array  # (n,)
    fields: Array  # (n, k, 1 + n_fields): the SEDs of the CMB and of the scatter
    random: Array  # (n, k, k): S_0
    power: Array  # (n, p): nu R, so that its product with a packed M is nu tr(M R)
    slopes: Array  # (n p, n_elements): g is a packed M times this
    curvatures: Array  # (n p, n_elements (n_elements + 1) / 2): and so is H, packed
    # What the directions outside the basis and the prior add to g, to H and to V.
    other_slope: Array
    other_curvature: Array
    other_variance: Array


def _upper(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


def _symmetric_index(size: int) -> Array:
    """Where each entry of a symmetric matrix lies among its upper ones, (size, size)."""
    index = np.zeros((size, size), int)
    index[_upper(size)] = index.T[_upper(size)] = np.arange(size * (size + 1) // 2)
    return index


def _folded(matrices: Any) -> Any:
    """(n, k, k, ...) as (n, p, ...), for a sum against a packed symmetric matrix."""
    rows, columns = _upper(matrices.shape[1])
    halves = np.where(rows == columns, 0.5, 1.0).reshape(-1, *[1] * (matrices.ndim - 3))
    return (matrices[:, rows, columns] + matrices[:, columns, rows]) * halves


def _field_powers(sky: SkyModel, binning: Any, amplitudes: Any, scatter: Any) -> tuple[Any, Any]:
    """The CMB's C, (n, n_points), and the root of Lambda, (n, n_fields, n_fields, n_points)."""
    xp, spectra = namespace(binning, amplitudes), sky.scatter.spectra
    cmb = xp.tensordot(binning, sky.cmb.spectra(amplitudes), axes=((1, 2), (1, 2)))
    envelope = spectra.binned_envelope(scatter, binning).transpose(1, 2, 0)
    return cmb, spectra.factor(scatter).transpose(1, 2, 0) * envelope[:, None]


def _inverse(fields: Any, cmb: Any, root: Any) -> tuple[Any, Any]:
    """M in the basis, (n, k, k, n_points), and ln|S|, which is NaN unless S is positive.

    The fields are added to the noise one at a time, by the formula of Sherman and Morrison.
    """
    xp, size = namespace(fields, cmb), fields.shape[1]
    scattered = xp.einsum("nkf,nfgp->gnkp", fields[:, :, 1:], root)
    added = [*((vector, 1.0) for vector in scattered), (fields[:, :, :1], cmb)]
    inverse, log_determinant = xp.eye(size)[None, :, :, None], 0.0
    for vector, power in added:
        image = (inverse * vector[:, None]).sum(axis=2)
        factor = 1 + power * (vector * image).sum(axis=1)
        inverse = inverse - image[:, None] * (image * (power / factor)[:, None])[:, :, None]
        log_determinant = log_determinant + xp.log(factor)
    return inverse, log_determinant


def expand(likelihood: BandpowerLikelihood, centre: Parameters, cmb: Array) -> Expansion:
    """`cmb` (n_bins, n_fields) is the CMB's share of the expected power R, in uK^2."""
    sky, data = likelihood
    seds = sky.foregrounds
    assert isinstance(data, Projected) and isinstance(seds, FreeSeds) and data.binning is not None
    xp, (n_channels, n_components) = namespace(data.roots), seds.constant.shape
    whitening = xp.sqrt(data.inverse_noise).reshape(-1, n_channels, 1)
    roots = whitening * data.roots.reshape(len(whitening), n_channels, -1)
    modes, binning = data.modes.ravel(), data.binning.reshape(-1, *data.binning.shape[2:])

    mixing = seds.matrix(centre.foregrounds)
    columns = whitening * xp.hstack([mixing[:, 1:], mixing[:, :1], sky.scatter.vectors])
    first, size = n_components - 1, min(columns.shape[-1], n_channels) - n_components + 1
    orthonormal, triangle = each_matrix(xp.linalg.qr, columns[..., : first + size])
    basis, seen = orthonormal[..., first:], columns[..., first:]
    fields, outside = basis.mT @ seen, xp.eye(n_channels) - orthonormal @ orthonormal.mT

    powers = _field_powers(sky, binning, centre.amplitudes[None], centre.scatter[None])
    inverse = _inverse(fields, *powers)[0][..., 0]
    scattered = seen[..., 1:] @ powers[1][..., 0]
    signal = scattered @ scattered.mT + powers[0][..., None] * seen[..., :1] * seen[..., :1].mT
    estimator = each_matrix(
        xp.linalg.solve, triangle[:, :first, :first], orthonormal[..., :first].mT
    )
    estimator = estimator - estimator @ signal @ basis @ inverse @ basis.mT

    cmb, templates = cmb.reshape(-1, 1, 1), estimator @ roots
    of_cmb = estimator @ seen[..., :1]
    random = estimator @ estimator.mT + cmb * of_cmb * of_cmb.mT
    own = seds.columns - 1
    foregrounds = templates @ templates.mT - modes[:, None, None] * random
    foregrounds += _FAINTEST * xp.eye(first) * (templates**2).sum(axis=-1, keepdims=True)
    foregrounds = foregrounds[:, own][:, :, own]
    projected, by_element = basis.mT @ roots, (whitening * basis)[:, seds.rows].mT
    slopes = by_element[:, :, None] * (projected @ templates.mT)[:, None, :, own]
    first_of, second_of = _upper(len(own))
    curvatures = by_element[:, :, None, first_of] * by_element[:, None, :, second_of]
    other = (whitening * outside * whitening.mT)[:, seds.rows][:, :, seds.rows]
    other = (other * foregrounds).sum(axis=0)
    pull = (whitening * (outside @ roots) @ templates.mT).sum(axis=0)[seds.rows, own]
    count = len(inverse) * len(_upper(size)[0])
    return Expansion(
        sky,
        binning,
        modes,
        fields,
        xp.eye(size) + cmb * fields[..., :1] * fields[..., :1].mT,
        _folded(projected @ projected.mT),
        _folded(slopes).reshape(count, len(own)),
        (_folded(curvatures) * foregrounds[:, None, first_of, second_of]).reshape(
            count, len(first_of)
        ),
        pull - seds.prior.gradient(centre.foregrounds) / 2,
        other + xp.diag(seds.prior.precision + MAX_ELEMENT**-2),
        other,
    )


class Integrated(NamedTuple):
    """At each of some points."""

    action: Array  # (n_points,), but for a constant; infinite where S is not positive
    step: Array  # (n_points, n_elements): from the expansion's elements to the best ones
    covariance: Array  # (n_points, n_elements, n_elements): theirs, H^-1


def integrate_elements(expansion: Expansion, amplitudes: Any, scatter: Any) -> Integrated:
    """At points (n_points, n_amplitudes) and (n_points, n_scatter_parameters)."""
    xp, fields = namespace(expansion.fields), expansion.fields
    shape = (len(amplitudes), *expansion.other_curvature.shape)
    cmb, root = _field_powers(expansion.sky, expansion.binning, amplitudes, scatter)
    with np.errstate(all="ignore"):
        inverse, log_determinant = _inverse(fields, cmb, root)
    possible = xp.isfinite(log_determinant).all(axis=0)
    inverse = xp.where(possible, inverse, xp.eye(fields.shape[1])[..., None])
    rows, columns = _upper(fields.shape[1])
    weighted = (expansion.random @ inverse.reshape(*fields.shape[:2], -1)).reshape(inverse.shape)
    squared = xp.einsum("naip,nabp->nibp", inverse, weighted)
    packed, variance = (m[:, rows, columns].reshape(-1, shape[0]).T for m in (inverse, squared))

    slope = expansion.other_slope + packed @ expansion.slopes
    unpacked = _symmetric_index(shape[1])
    curvature = expansion.other_curvature + (packed @ expansion.curvatures)[:, unpacked]
    variance = expansion.other_variance + (variance @ expansion.curvatures)[:, unpacked]
    # Far out in the tails a vast scatter leaves nothing to fit the SEDs with, and H is rounding.
    sign, log_curvature = each_matrix(xp.linalg.slogdet, curvature)
    possible &= sign > 0
    curvature = xp.where(possible[:, None, None], curvature, xp.eye(shape[1]))
    covariance = each_matrix(xp.linalg.inv, curvature)
    step = (covariance * slope[:, None]).sum(axis=-1)
    action = packed @ expansion.power.ravel() + expansion.modes @ log_determinant
    action += log_curvature
    action -= (step * slope).sum(axis=-1) + (covariance * variance).sum(axis=(1, 2))
    return Integrated(xp.where(possible, action, np.inf), step, covariance)


def lowest_r(expansion: Expansion, centre: Parameters) -> float:
    """The r at which some bin's total power would vanish, with the other parameters held."""
    sky, index = expansion.sky, expansion.sky.cmb.names.index("r")
    cmb, root = _field_powers(sky, expansion.binning, centre.amplitudes[None], centre.scatter[None])
    inverse, seen = _inverse(expansion.fields, cmb, root)[0][..., 0], expansion.fields[..., 0]
    weight = np.einsum("na,nab,nb->n", seen, inverse, seen)  # 1 / (C + N_c)
    tensor = np.tensordot(expansion.binning, sky.cmb.templates[index])
    return float(centre.amplitudes[index] - 1 / (weight * tensor).max())
