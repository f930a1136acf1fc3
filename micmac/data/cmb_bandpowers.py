"""The CMB's own bandpowers, once the foregrounds have been taken out."""

from typing import NamedTuple

from micmac.arrays import Array


class CmbBandpowers(NamedTuple):
    """One entry for each bin of EE, if there are E maps, and then for each bin of BB.

    The power is D_ell in uK^2. An entry's error is in proportion to its power plus `noise`, and the
    covariance is that at the `fiducial` power.
    """

    field: Array  # E or B, as in `windows.py`
    ell: Array  # the mean multipole
    power: Array
    covariance: Array
    fiducial: Array
    noise: Array  # infinite if the errors do not depend on the power
    ells: Array  # (n_ell,)
    windows: Array  # (n_entries, n_ell): from the C_ell of the entry's own field

    def of_theory(self, spectra: Array) -> Array:
        """What EE and BB would give. They are C_ell in uK^2 from ell = 0, (..., 2, lmax + 1)."""
        return (self.windows * spectra[..., self.ells][..., self.field, :]).sum(axis=-1)
