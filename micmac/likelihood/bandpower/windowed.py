"""The sky model through each spectrum's windows, compared with the bandpowers in their own form."""

from typing import Any, NamedTuple

from micmac.arrays import Array, namespace
from micmac.data.windows import Windows
from micmac.likelihood.bandpower.forms import Form, Wishart
from micmac.likelihood.bandpower.free_spectra import FreeSpectra
from micmac.sky.calibration import turned
from micmac.sky.component import Component
from micmac.sky.model import Parameters, SkyModel


class Windowed(NamedTuple):
    """Its methods take NumPy or JAX arrays, and give bandpowers (n_bins, n_maps, n_maps)."""

    form: Form
    noise: Array  # as it is stated; zero if it is not
    windows: Windows
    channel: Array  # of each map, as is the next
    field: Array
    free: FreeSpectra | None  # None if the sky model gives the foregrounds' power

    @property
    def size(self) -> int:
        return self.free.size if self.free else 0

    @property
    def is_projected(self) -> bool:
        """Whether the chains take `Projected` in its place, as a number of modes lets them."""
        return self.free is not None and isinstance(self.form, Wishart)

    def action(self, sky: SkyModel, parameters: Parameters, free: Any) -> Any:
        model, _, prior = self.model(sky, parameters, free)
        return self.form.action(model) + prior

    def settled(self, sky: SkyModel, parameters: Parameters) -> Any:
        """The noise, and what the sky's parameters settle."""
        noise = self.fitted_noise(sky, parameters)
        return noise + self.seen(sky, parameters, sky.components(parameters))

    def fitted_noise(self, sky: SkyModel, parameters: Parameters) -> Any:
        """The noise, with each channel's at its fitted level."""
        if not sky.calibration.n_noise_levels:
            return self.noise
        levels = sky.calibration.noise_levels(parameters.calibration)[self.channel]
        return levels[:, None] * self.noise * levels

    def seen(self, sky: SkyModel, parameters: Parameters, components: list[Component]) -> Any:
        """Through the windows, and turned by the angles."""
        total, xp = 0 * self.noise, namespace(*parameters)
        for vectors, power in components:
            seen = vectors if len(vectors) == 1 else xp.asarray(vectors)[self.channel]
            total = total + self.windows.apply(seen, power)
        if sky.calibration.n_angles:
            turn = self.turn(sky.calibration.angles(parameters.calibration))
            total = turn @ total @ turn.T
        return total

    def turn(self, angles: Any) -> Any:
        """What the channels' angles, in degrees, do to their maps: (n_maps, n_maps)."""
        xp = namespace(angles, self.channel)
        as_e_and_b = xp.eye(2)[self.field].T[..., None] * (self.channel[:, None] == self.channel)
        after = turned(as_e_and_b, xp.asarray(angles)[self.channel])
        return (after * xp.eye(2)[self.field].T[:, None]).sum(axis=0).T

    def seds(self, sky: SkyModel, parameters: Parameters) -> Any:
        """F of `FreeSpectra`: the vectors of the components whose power is free."""
        assert self.free is not None
        vectors = self.free.vectors(sky.mixing(parameters)[self.channel, 1:])
        if not sky.calibration.n_angles:
            return vectors
        return self.turn(sky.calibration.angles(parameters.calibration)) @ vectors

    def model(self, sky: SkyModel, parameters: Parameters, free: Any) -> tuple[Any, Any, Any]:
        """The whole model; and any free power of the foregrounds, with its prior's action."""
        rest = self.settled(sky, parameters)
        if self.free is None:
            return rest, None, 0.0
        seds = self.seds(sky, parameters)
        power, prior = self.free.power(self.form, rest, seds, free)
        return rest + self.free.bandpowers(seds, power), power, prior
