"""What plots and claims read of a result. `Result` calls the plots, so they cannot import it."""

from typing import Protocol

import pandas as pd
import xarray as xr

from micmac.arrays import Array
from micmac.records import Summary
from micmac.simulation.truth import Truth


class ResultView(Protocol):
    """`Result` documents each of these."""

    @property
    def summary(self) -> Summary: ...

    @property
    def maps(self) -> dict[str, Array]: ...

    @property
    def truth(self) -> Truth | None: ...

    @property
    def posterior(self) -> xr.Dataset: ...

    def draws(self, name: str = "r") -> Array: ...

    def seds(self) -> pd.DataFrame: ...
