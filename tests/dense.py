"""The paper's likelihood from dense matrices. It shares no numerics with the package."""

from functools import cache

import healpy as hp
import numpy as np
from scipy import linalg, stats


@cache
def synthesis_matrix(nside, lmin, lmax):
    """Y, (2 npix, 2 n_modes), one healpy transform at a time."""
    columns = []
    for field in 1, 2:
        for ell in range(lmin, lmax + 1):
            for m in range(ell + 1):
                for value in [1] if m == 0 else [np.sqrt(0.5), 1j * np.sqrt(0.5)]:
                    alm = np.zeros((3, hp.Alm.getsize(lmax)), complex)
                    alm[field, hp.Alm.getidx(lmax, ell, m)] = value
                    columns.append(hp.alm2map(alm, nside, lmax=lmax)[1:].ravel())
    return np.array(columns).T


def per_mode(spectra, lmin, lmax):
    """The diagonal of C, from C_ell (2, > lmax)."""
    ells = np.arange(lmin, lmax + 1)
    return np.repeat(spectra[:, ells], 2 * ells + 1, axis=1).ravel()


class Dense:
    """`index[pixel, channel, component]` says which element sits there, or -1 for `constant`."""

    def __init__(self, problem, index, constant):
        observation, settings = problem.observation, problem.settings
        seen = observation.mask
        self.lmin, self.lmax = settings.lmin, settings.lmax
        self.y = synthesis_matrix(observation.nside, self.lmin, self.lmax)[np.tile(seen, 2)]
        self.data = observation.maps[:, :, seen].transpose(2, 0, 1)
        self.inverse_noise = 1 / observation.variance[:, seen].T
        self.index, self.constant = index[seen], constant
        self.scalar = per_mode(problem.theory.scalar, self.lmin, self.lmax)
        self.tensor = per_mode(problem.theory.tensor, self.lmin, self.lmax)

    def mixing(self, elements):
        return np.where(self.index >= 0, np.append(elements, 0)[self.index], self.constant)

    def _profile(self, mixing, data):
        """Least-squares amplitudes, their covariance, and the chi-square left over."""
        weighted = mixing.mT * self.inverse_noise[:, None]
        covariance = np.linalg.inv(weighted @ mixing)
        amplitudes = covariance @ weighted @ data
        chi2 = (self.inverse_noise[..., None] * (data - mixing @ amplitudes) ** 2).sum()
        return amplitudes, covariance, chi2

    def separate(self, elements):
        """d^T P d, s_c^ML and 1 / N_c."""
        amplitudes, covariance, chi2 = self._profile(self.mixing(elements), self.data)
        return chi2, amplitudes[:, 0].T.ravel(), np.tile(1 / covariance[:, 0, 0], 2)

    def given_cmb(self, elements, coefficients):
        """The spectral likelihood of the data with the CMB taken off."""
        cmb = (self.y @ coefficients.ravel()).reshape(2, -1).T
        return self._profile(self.mixing(elements)[..., 1:], self.data - cmb[:, None])[2]

    def coupling(self, weight):
        return (self.y.T * weight) @ self.y

    def log_determinant(self, weight):
        """ln|1 + C~^1/2 N_c^-1 C~^1/2|."""
        root = np.sqrt(self.scalar)
        return np.linalg.slogdet(np.eye(len(root)) + root[:, None] * self.coupling(weight) * root)[
            1
        ]

    def action(self, elements, r_values, corrected=True):
        """S_spec^corr for each r. C is linear in r, so one eigenproblem serves them all."""
        chi2, cmb, weight = self.separate(elements)
        fiducial = np.diag(1 / weight) + (self.y * self.scalar) @ self.y.T
        values, vectors = linalg.eigh((self.y * self.tensor) @ self.y.T, fiducial)
        growth = 1 + np.outer(r_values, values)
        action = chi2 + ((cmb @ vectors) ** 2 / growth + np.log(growth)).sum(axis=1)
        return action if corrected else action + self.log_determinant(weight)

    def posterior(self, centre, covariance, r_grid, count, rng, corrected=True):
        """Importance sampling over the elements, with r summed on a grid.

        The proposal only sets the efficiency. Returns the density of r, the elements' mean and
        sd, and the effective number of draws.
        """
        proposal = stats.multivariate_t(centre, 1.1 * covariance, df=12, seed=rng)
        elements = proposal.rvs(count)
        log_weight = np.array([-self.action(e, r_grid, corrected) / 2 for e in elements])
        log_weight -= proposal.logpdf(elements)[:, None]
        weight = np.exp(log_weight - log_weight.max())
        each = weight.sum(axis=1) / weight.sum()
        mean = each @ elements
        sd = np.sqrt(each @ (elements - mean) ** 2)
        return weight.sum(axis=0) / weight.sum(), mean, sd, 1 / (each @ each)


class DenseStack:
    """The likelihood with 1/f noise, from the covariance of all the data at once.

    The foregrounds go by keeping each pixel's combinations of channels that are free of them.
    """

    def __init__(self, problem, white, knees):
        """`white` is the `Dense` twin, and `knees` has each channel's (ell, slope)."""
        self.white, self.mixing = white, white.mixing
        nside, lmax, theory = problem.observation.nside, white.lmax, problem.theory
        top, seen = 3 * nside - 1, np.tile(problem.observation.mask, 2)
        self.y = synthesis_matrix(nside, 2, top)[seen]
        self.data = white.data.transpose(2, 0, 1).reshape(len(self.y), -1)
        self.rms = np.tile(white.inverse_noise**-0.5, (2, 1))
        ell = np.arange(top + 1).clip(1)
        wide = [theory.scalar[0], theory.scalar[0] + theory.tensor[1]]
        inside = np.arange(theory.scalar.shape[1]) <= lmax
        self.scalar = per_mode(np.where(inside, theory.scalar, wide), 2, top)
        self.tensor = per_mode(theory.tensor * inside, 2, top)
        density = 12 * nside**2 / (4 * np.pi)
        self.excess = [
            per_mode(np.tile((ell / k) ** slope / density, (2, 1)), 2, top) for k, slope in knees
        ]
        self.correlations = [
            (self.y * variance) @ self.y.T for variance in (self.scalar, *self.excess)
        ]

    def clean(self, elements):
        foregrounds = self.mixing(elements)[..., 1:] / np.split(self.rms, 2)[0][..., None]
        return np.tile(np.linalg.svd(foregrounds)[0][..., foregrounds.shape[-1] :].mT, (2, 1, 1))

    def vectors(self, elements):
        """What the CMB and each channel's noise give the clean combinations; and their data."""
        clean = self.clean(elements)
        cmb = (clean / self.rms[:, None]).sum(axis=-1)
        return [cmb, *clean.transpose(2, 0, 1)], (clean @ (self.data / self.rms)[..., None]).ravel()

    def design(self, elements):
        """From the CMB's coefficients and the unit noise fields to those data."""
        vectors, data = self.vectors(elements)
        scales = [1, *np.sqrt(self.excess)]
        blocks = [
            v[..., None] * (self.y * s)[:, None] for v, s in zip(vectors, scales, strict=True)
        ]
        return np.concatenate(blocks, axis=-1).reshape(len(data), -1), data

    @staticmethod
    def summed(vectors, correlations):
        """The covariance of white noise, and of fields that have these vectors."""
        count, size = vectors[0].shape
        covariance = np.eye(count * size)
        for i, j in np.ndindex(size, size):
            for vector, correlation in zip(vectors, correlations, strict=True):
                covariance[i::size, j::size] += np.outer(vector[:, i], vector[:, j]) * correlation
        return covariance

    def along_r(self, covariance, data, cmb, r_values):
        """d^T Sigma^-1 d and ln|Sigma| for each r, from Sigma at r = 0."""
        used, root = self.tensor > 0, np.linalg.cholesky(covariance)
        tensors = cmb[..., None] * (self.y[:, used] * np.sqrt(self.tensor[used]))[:, None]
        both = np.column_stack([data, tensors.reshape(len(data), -1)])
        both = linalg.solve_triangular(root, both, lower=True)
        values, basis = np.linalg.eigh(both[:, 1:].T @ both[:, 1:])
        along, growth = both[:, 0] @ both[:, 1:] @ basis, 1 + np.outer(r_values, values)
        relief = (np.outer(r_values, along**2) / growth).sum(axis=1)
        determinant = 2 * np.log(np.diag(root)).sum() + np.log(growth).sum(axis=1)
        return both[:, 0] @ both[:, 0] - relief, determinant

    def action(self, elements, r_values, corrected=True):
        vectors, data = self.vectors(elements)
        covariance = self.summed(vectors, self.correlations)
        misfit, determinant = self.along_r(covariance, data, vectors[0], np.append(0, r_values))
        return (misfit + determinant - determinant[0])[1:]

    posterior = Dense.posterior


class DenseFiltered(DenseStack):
    """For filtered maps, given their transfer function and their noise's excess, from ell = 0."""

    def __init__(self, problem, white, transfer, excess):
        super().__init__(problem, white, [])
        nside, theory = problem.observation.nside, problem.theory
        top, density = 3 * nside - 1, 12 * nside**2 / (4 * np.pi)
        inside = np.arange(top + 1) <= white.lmax
        self.scalar = per_mode(theory.scalar[:, : top + 1] * transfer**2, 2, top)
        self.tensor = per_mode(theory.tensor[:, : top + 1] * transfer**2 * inside, 2, top)
        self.excess = [per_mode(np.tile(one / density, (2, 1)), 2, top) for one in excess]
        self.correlations = [(self.y * v) @ self.y.T for v in (self.scalar, *self.excess)]


class DenseScatter(DenseStack):
    """The same with SED scatter. A point is the elements, then the scatter's eight parameters."""

    def __init__(self, problem, white, knees, vectors, fiducial):
        super().__init__(problem, white, knees)
        self.moments, self.fiducial = vectors, fiducial
        ells = np.arange(2, 3 * problem.observation.nside)
        self.x = np.log(ells / 20)
        # One matrix for each multipole: the pixels' correlation for unit power in E and B.
        of_mode = np.tile(np.repeat(ells, 2 * ells + 1), 2)
        self.unit = np.array([(self.y * (of_mode == ell)) @ self.y.T for ell in ells])

    @staticmethod
    def prior(parameters):
        """As an action. Two amplitudes are flat in their squares, up to an exponential taper."""
        dust, slope, bend, mixed, second, synchrotron, its_slope, its_bend = parameters
        normal = stats.norm.logpdf(
            [dust, slope, bend, mixed, its_slope, its_bend],
            [np.log(0.02), -2, 0, 0, -2.5, 0],
            [2.5, 1, 0.15, 1, 1, 0.15],
        )
        squares = np.exp(2 * np.array([second, synchrotron - np.log(0.2)]))
        return -2 * (normal.sum() + (stats.chi2.logpdf(squares, 2) + np.log(squares)).sum())

    def covariance(self, elements, parameters):
        """Of the clean combinations at r = 0; with their data, and their view of the CMB."""
        (vectors, data), clean = self.vectors(elements), self.clean(elements)
        beta, warming, index = ((clean / self.rms[:, None]) @ self.moments).transpose(2, 0, 1)
        dust, synchrotron = (
            np.tensordot(np.pi / 1000 * np.exp(2 * a + n * self.x + c * self.x**2), self.unit, 1)
            for a, n, c in (parameters[:3], parameters[5:])
        )
        moments = [beta + parameters[3] * warming, np.exp(parameters[4]) * warming, index]
        correlations = [*self.correlations, dust, dust, synchrotron]
        return self.summed([*vectors[: len(self.correlations)], *moments], correlations), data

    def parts(self, elements, parameters, r_values):
        """d^T Sigma^-1 d and ln|Sigma|, for each r."""
        return self.along_r(
            *self.covariance(elements, parameters), self.vectors(elements)[0][0], r_values
        )

    def action(self, point, r_values, corrected=True):
        elements, parameters = point[:-8], point[-8:]
        correction = np.linalg.slogdet(self.covariance(elements, self.fiducial)[0])[1]
        return sum(self.parts(elements, parameters, r_values)) - correction + self.prior(parameters)
