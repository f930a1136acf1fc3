"""A simulated run's result beside its truth: what figures and claims are made from."""

from typing import Any, NamedTuple

import xarray as xr

from micmac.arrays import Array


class Outcome(NamedTuple):
    label: str
    summary: dict[str, Any]
    posterior: xr.Dataset
    maps: dict[str, Array]
    truth: dict[str, Any]  # empty for a user's maps

    def draws(self, name: str) -> Array:
        """All chains together."""
        values = self.posterior[name].values
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
