"""The sky model through each spectrum's windows, compared with the bandpowers in their own form."""

from typing import Any, NamedTuple

from micmac.arrays import Array, namespace
from micmac.data.windows import Windows
from micmac.likelihood.bandpower.forms import Form
from micmac.likelihood.bandpower.free_spectra import FreeSpectra
from micmac.sky.free_seds import FreeSeds
from micmac.sky.model import Parameters, SkyModel


class Windowed(NamedTuple):
    """Its methods take NumPy or JAX arrays, and give bandpowers (n_bins, n_maps, n_maps)."""

    form: Form
    noise: Array  # as far as `form` counts it
    windows: Windows
    channel: Array  # of each map
    free: FreeSpectra | None  # None if the sky model gives the foregrounds' power

    @property
    def size(self) -> int:
        return self.free.size if self.free else 0

    def action(self, sky: SkyModel, parameters: Parameters, free: Any) -> Any:
        model, _, prior = self.model(sky, parameters, free)
        return self.form.action(model) + prior

    def settled(self, sky: SkyModel, parameters: Parameters) -> Any:
        """The noise, and what the sky's parameters settle."""
        total, xp = self.noise, namespace(*parameters)
        for vectors, power in sky.components(parameters):
            seen = vectors if len(vectors) == 1 else xp.asarray(vectors)[self.channel]
            total = total + self.windows.apply(seen, power)
        return total

    def seds(self, sky: SkyModel, parameters: Parameters) -> Any:
        """Of the components whose power is free, (n_maps, k)."""
        assert isinstance(sky.foregrounds, FreeSeds)
        return sky.foregrounds.matrix(parameters.foregrounds)[self.channel, 1:]

    def model(self, sky: SkyModel, parameters: Parameters, free: Any) -> tuple[Any, Any, Any]:
        """The whole model; and any free power of the foregrounds, with its prior's action."""
        rest = self.settled(sky, parameters)
        if self.free is None:
            return rest, None, 0.0
        seds = self.seds(sky, parameters)
        power, prior = self.free.power(self.form, rest, seds, free)
        return rest + self.free.bandpowers(seds, power), power, prior
