"""MICMAC's likelihood on bandpowers: Wishart's, with the foregrounds projected out.

    -2 ln L = sum over bins of nu [tr((W^T S W)^-1 W^T R W) + ln|W^T S W| - ln|W^T S~ W|]

R is the measured cross-power with its noise, and nu its number of modes. S is the sky model's
covariance. The columns of W span the combinations of channels that are free of foregrounds. The
last term, at the fiducial spectra, is the correction of Leloup et al. 2023. With bins of width one
this is S_spec^corr of Morshed et al. 2024.

Any angles are turned back in R before its blocks of E and of B are read. S has no EB, so that is
the whole likelihood of EE, EB and BB.

W is never formed. Least squares for the components gives the same terms from smaller matrices.
"""

from typing import Any, NamedTuple

from micmac.arrays import Array, namespace
from micmac.linear.separation import Separation, separate_with_scatter
from micmac.sky.calibration import turned
from micmac.sky.model import Parameters, SkyModel


class Terms(NamedTuple):
    """Each has the bin, and then the field, as its leading axes."""

    separation: Separation
    fiducial: Separation  # at the fiducial scatter and gains
    roots: Array  # with zeros for the scatter's prior
    cleaned: Array  # (n_bins, n_fields, 1, k): the root of the cleaned map's power
    total: Array  # C + N_c
    fiducial_total: Array

    def action(self, modes: Array) -> Any:
        xp = namespace(self.total)
        log_ratio = xp.log(self.total / self.fiducial_total)
        if self.fiducial is not self.separation:
            log_ratio += xp.linalg.slogdet(self.fiducial.covariance)[1]
            log_ratio -= xp.linalg.slogdet(self.separation.covariance)[1]
        of_cmb = (self.cleaned**2).sum(axis=(-2, -1)) / self.total + modes * log_ratio
        return self.separation.chi2(self.roots).sum() + of_cmb.sum()


class Projected(NamedTuple):
    """An axis of fields may have length one, if E and B are the same along it."""

    roots: Array  # (n_bins, n_fields, n_channels, k): roots roots^T is nu R
    inverse_noise: Array  # (n_bins, n_fields, n_channels)
    modes: Array  # (n_bins, n_fields)
    fiducial_cmb: Array  # (n_bins, n_fields)
    fiducial_scatter: Array  # its parameters
    binning: Array | None = None  # (n_bins, n_fields, n_ell, 2); None for a bin at each multipole
    # For correlated noise: what has been applied to `roots`, to make the channels independent.
    whitening: Array | None = None  # (n_bins, n_fields, n_channels, n_channels)
    # For angles: the roots before that, with columns that E and B share, so that they hold EB too.
    joint_roots: Array | None = None  # (2, n_bins, n_channels, k)

    @property
    def size(self) -> int:
        return 0

    def action(self, sky: SkyModel, parameters: Parameters, free: Any) -> Any:
        return self.terms(sky, parameters).action(self.modes)

    def separation(self, sky: SkyModel, parameters: Parameters) -> Separation:
        """In each bin, with any scatter as further components."""
        xp, spectra = namespace(*parameters), sky.scatter.spectra
        mixing, scatter = sky.mixing(parameters), xp.asarray(parameters.scatter)
        envelope = spectra.envelope(scatter)[:, None]
        if self.binning is not None:
            envelope = xp.sqrt(self.binning.sum(axis=-1) @ envelope[:, 0] ** 2)
        scattered = sky.scatter.vectors @ (spectra.factor(scatter) * envelope[..., None, :])
        if sky.calibration.n_gains:
            scattered = mixing[:, :1] * scattered
        if self.whitening is not None:
            mixing, scattered = self.whitening @ mixing, self.whitening @ scattered
        return separate_with_scatter(mixing, self.inverse_noise, scattered)

    def terms(self, sky: SkyModel, parameters: Parameters) -> Terms:
        xp, roots, calibration = namespace(*parameters), self.roots, sky.calibration
        if calibration.n_angles:
            angles = calibration.angles(parameters.calibration)[:, None]
            roots = self.whitening @ turned(self.joint_roots, -angles).swapaxes(0, 1)
        separation = fiducial = self.separation(sky, parameters)
        if (n_fields := sky.scatter.spectra.n_fields) or calibration.n_gains:
            centre = {"scatter": self.fiducial_scatter, "calibration": calibration.fiducial}
            fiducial = self.separation(sky, parameters._replace(**centre))
            roots = xp.pad(roots, [(0, 0), (0, 0), (0, n_fields), (0, 0)])
        cmb = sky.cmb.spectra(xp.asarray(parameters.amplitudes))
        if self.binning is not None:
            cmb = xp.tensordot(self.binning, cmb)
        return Terms(
            separation,
            fiducial,
            roots,
            separation.operator[..., :1, :] @ roots,
            cmb + separation.cmb_variance,
            self.fiducial_cmb + fiducial.cmb_variance,
        )
