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

    def vectors(self, elements):
        """What the CMB and each channel's noise give the clean combinations; and their data."""
        foregrounds = np.tile(self.mixing(elements)[..., 1:], (2, 1, 1)) / self.rms[..., None]
        clean = np.linalg.svd(foregrounds)[0][..., foregrounds.shape[-1] :].mT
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

    def action(self, elements, r_values, corrected=True):
        vectors, data = self.vectors(elements)
        pairs = zip(vectors, self.correlations, strict=True)
        blocks = sum(v.T[:, None, :, None] * v.T[None, :, None, :] * c for v, c in pairs)
        covariance = np.eye(len(data)) + blocks.transpose(2, 0, 3, 1).reshape(len(data), -1)
        used = self.tensor > 0
        tensors = vectors[0][..., None] * (self.y[:, used] * np.sqrt(self.tensor[used]))[:, None]
        both = np.column_stack([data, tensors.reshape(len(data), -1)])
        both = linalg.solve_triangular(np.linalg.cholesky(covariance), both, lower=True)
        values, basis = np.linalg.eigh(both[:, 1:].T @ both[:, 1:])
        along, growth = both[:, 0] @ both[:, 1:] @ basis, 1 + np.outer(r_values, values)
        relief = np.outer(r_values, along**2) / growth
        return both[:, 0] @ both[:, 0] + (np.log(growth) - relief).sum(axis=1)

    posterior = Dense.posterior
