"""Which forecasts share a job."""

from collections import defaultdict
from collections.abc import Mapping

from micmac.config.case import Case

_SECONDS = 40.0  # that a job is meant to take: ten times its start-up
_SECONDS_A_SKY = 2.0  # for the modes of a new mask, or the spectra of new foregrounds, at nside 64


def _seconds(case: Case) -> float:
    """Rough. SED scatter costs in proportion to the mixing elements, which the channels set."""
    return 0.15 + bool(case.sed_scatter) * len(case.experiment.frequencies) ** 2 / 100


def _sky(case: Case) -> str:
    """All that the foregrounds' spectra on the mask depend on."""
    own = case.sky_fraction, case.min_hits, case.mask_brightest, case.uneven_noise, case.lmax
    return repr((case.footprint_settings, own, case.foreground_settings))


def forecast_batches(cases: Mapping[str, Case]) -> list[dict[str, Case]]:
    """Cases by key, in groups of a job's length. Those of one sky stand together."""
    by_sky: dict[str, dict[str, Case]] = defaultdict(dict)
    for key, case in cases.items():
        by_sky[_sky(case)][key] = case
    batches: list[dict[str, Case]] = []
    seconds = _SECONDS
    for group in by_sky.values():
        for index, (key, case) in enumerate(group.items()):
            if seconds >= _SECONDS:
                batches.append({})
                seconds = 0.0
            batches[-1][key] = case
            seconds += _seconds(case) + _SECONDS_A_SKY * (index == 0) * (case.nside / 64) ** 3
    return batches
