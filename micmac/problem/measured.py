"""The problem on the bandpowers of some maps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from micmac.config.settings import Settings
from micmac.data.bandpowers import Bandpowers
from micmac.data.measurement import Measurement, measure
from micmac.data.observation import Observation, at_nside, without_brightest
from micmac.data.theory import Theory
from micmac.data.wild_pixels import with_wild_pixels_named
from micmac.errors import InputError
from micmac.problem.bandpowers import (
    BandpowerProblem,
    build_bandpower_problem,
    settings_for_bandpowers,
)


def measure_maps(observation: Observation, settings: Settings, nside: int | None) -> Measurement:
    """From maps as they were given, on the sky and at the nside that the settings leave."""
    observation = without_brightest(at_nside(observation, nside), settings.mask_brightest)
    with threadpool_limits(1):  # the same digits, and so the same fingerprint, on any cores
        return measure(with_wild_pixels_named(observation), settings)


def problem_of_maps(
    observation: Observation,
    settings: Settings,
    nside: int | None,
    theory_between: Callable[[int, int], Theory],
) -> BandpowerProblem:
    """`theory_between` gives spectra that span two multipoles."""
    settings.require_method("bandpowers", even_full_sky=False)
    measurement = measure_maps(observation, settings, nside)
    with reach_of_windows(bandpowers := measurement.bandpowers) as multipoles:
        theory = theory_between(*multipoles)
    own = settings_for_bandpowers(settings, labels=observation.labels)
    return build_bandpower_problem(bandpowers, theory, own, measurement)


@contextmanager
def reach_of_windows(bandpowers: Bandpowers) -> Iterator[tuple[int, int]]:
    """Their first and last multipoles. An error in reading spectra for those then names them."""
    first, last = map(int, bandpowers.windows.ells[[0, -1]])
    try:
        yield first, last
    except InputError as error:
        reach = f"The windows of {bandpowers.source} reach from ell = {first} to {last}"
        raise InputError(f"{error}. {reach}") from None
