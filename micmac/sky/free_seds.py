"""MICMAC's foregrounds, as a part of the sky model: free SEDs, and no model for their power."""

from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array, namespace
from micmac.sky.component import Component
from micmac.sky.mixing import MAX_ELEMENT, MixingForm
from micmac.sky.sed_prior import SedPrior


class FreeSeds(NamedTuple):
    """One mixing matrix B for the whole sky. Its free elements are the parameters."""

    names: tuple[str, ...]
    constant: Array  # these three are as in `MixingForm`
    rows: Array
    columns: Array
    prior: SedPrior

    def constrain(self, free: Any) -> tuple[Any, float]:
        return free, 0.0

    def prior_action(self, elements: Any) -> Any:
        xp = namespace(elements)
        return xp.where(xp.abs(elements) < MAX_ELEMENT, self.prior.actions(elements), np.inf).sum()

    def components(self, elements: Any) -> list[Component]:
        return []

    def matrix(self, elements: Any) -> Any:
        """B, (n_channels, n_components): the CMB, the foregrounds, then any known components."""
        xp, (n_channels, n_components) = namespace(elements), self.constant.shape
        rows, columns = xp.eye(n_channels)[self.rows], xp.eye(n_components)[self.columns]
        return self.constant + (rows.T * elements) @ columns


def free_seds(form: MixingForm, prior: SedPrior | None = None) -> FreeSeds:
    names = tuple(f"B{index}" for index in range(len(form.rows)))
    return FreeSeds(
        names, form.constant, form.rows, form.columns, prior or SedPrior.flat(len(names))
    )
