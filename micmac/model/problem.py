"""Everything that inference is given. The truth of a simulation is not part of it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import Settings
from micmac.model.mixing import MixingForm, mixing_form, patch_choices
from micmac.model.observation import Observation
from micmac.model.spectra import (
    SpectrumModel,
    Theory,
    band_limits,
    multipole_ranges,
    spectrum_model,
)
from micmac.sphere.regrid import healpix_patches


@dataclass(frozen=True)
class Problem:
    observation: Observation
    theory: Theory
    settings: Settings
    label_maps: dict[str, Array] = field(default_factory=dict)  # by the name in the settings

    @property
    def notes(self) -> list[str]:
        return [*self.observation.notes, *self.theory.notes]

    @cached_property
    def form(self) -> MixingForm:
        observation = self.observation
        noise = np.sqrt(np.median(observation.variance[:, observation.observed], axis=1))
        return mixing_form(observation.frequencies, noise, self.settings)

    @cached_property
    def spectrum(self) -> SpectrumModel:
        observation = self.observation
        return spectrum_model(self.theory, observation.nside, observation.transfer, self.settings)


def check_layout(frequencies: Array, nside: int, settings: Settings) -> None:
    """Raise InputError if the settings cannot apply to these channels at this nside."""
    informing, _ = multipole_ranges(nside, settings)
    if settings.bands is not None:
        band_limits(settings.bands, *informing)
    form = mixing_form(frequencies, np.ones(len(frequencies)), settings)
    for choice in set(patch_choices(frequencies, form, settings)):
        if isinstance(choice, int):
            healpix_patches(choice, nside)
