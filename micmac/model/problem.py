"""Everything that inference is given. The truth of a simulation is not part of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import Method, Settings
from micmac.model.mixing import MixingForm, form_for, mixing_form, patch_choices
from micmac.model.observation import (
    Observation,
    at_nside,
    transfer_function,
    without_brightest,
    without_pixels,
)
from micmac.model.spectra import (
    SpectrumModel,
    Theory,
    band_limits,
    multipole_ranges,
    spectrum_model,
)
from micmac.sphere.regrid import healpix_patches, resample


@dataclass(frozen=True)
class Problem:
    """Made by `build_problem` alone."""

    observation: Observation
    theory: Theory
    settings: Settings
    label_maps: dict[str, Array]  # by the name in the settings

    @property
    def notes(self) -> list[str]:
        return [*self.observation.notes, *self.theory.notes]

    @cached_property
    def form(self) -> MixingForm:
        return form_for(self.observation, self.settings)

    @cached_property
    def transfer(self) -> Array:
        """The beam times any pixel window, from ell = 0."""
        harmonics = multipole_ranges(self.observation.nside, self.settings)[1]
        return transfer_function(self.observation, harmonics.lmin, harmonics.lmax)

    @cached_property
    def spectrum(self) -> SpectrumModel:
        return spectrum_model(self.theory, self.observation.nside, self.transfer, self.settings)


def build_problem(
    observation: Observation,
    theory: Theory,
    settings: Settings,
    label_maps: dict[str, Array],
    nside: int | None = None,
) -> Problem:
    """Bring the observation, and label maps on its grid, to the sky and nside that are analysed."""
    if label_maps:
        faults = [(name, "have no value", labels < 0) for name, labels in label_maps.items()]
        observation = without_pixels(observation, faults)
    observation = without_brightest(at_nside(observation, nside), settings.mask_brightest)
    check_layout(observation.frequencies, observation.nside, settings)
    coarse = {
        name: resample(labels.astype(float), observation.nside, labels=True).astype(int)
        for name, labels in label_maps.items()
    }
    problem = Problem(observation, theory, settings, coarse)
    _ = problem.form, problem.spectrum  # each may find a fault in the input, which should show now
    return problem


def check_layout(frequencies: Array, nside: int, settings: Settings) -> None:
    """Raise InputError if the settings cannot apply to these channels at this nside."""
    informing, _ = multipole_ranges(nside, settings)
    if settings.bands is not None:
        band_limits(settings.bands, *informing)
    form = mixing_form(frequencies, np.ones(len(frequencies)), settings)
    for choice in set(patch_choices(frequencies, form, settings)):
        if isinstance(choice, int):
            healpix_patches(choice, nside)


def require_method(problem: Problem, method: Method) -> None:
    observation = problem.observation
    even_full_sky = observation.mask.all() and not np.ptp(observation.variance, axis=1).any()
    problem.settings.require_method(method, even_full_sky=bool(even_full_sky))
