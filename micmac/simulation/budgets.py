"""A budget of detectors or time, worked out for a case's channels."""

from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.by_frequency import ALL
from micmac.config.case import Case
from micmac.config.design import Budget
from micmac.errors import InputError
from micmac.simulation.cases import kept_channels
from micmac.simulation.designs import depth_scales
from micmac.sky.mixing import channels_at

LEAST_SHARE = 1e-5  # of the budget: it stands for none, at which a depth would be infinite


class Shares(NamedTuple):
    """Of the budget, for each channel that is not dropped."""

    budget: float
    start: Array  # the experiment's own
    lower: Array
    upper: Array
    noise_scale: float  # on every channel's power, if the budget is not the experiment's own


def _by_channel(case: Case, given: Any, key: str) -> Array:
    """For the channels that are kept; NaN where a mapping gives nothing."""
    frequencies = np.array(case.experiment.frequencies)
    if isinstance(given, tuple) and len(given) != len(frequencies):
        raise InputError(f"{key}: {len(frequencies)} frequencies but {len(given)} values")
    if not isinstance(given, dict):
        return np.broadcast_to(given, len(frequencies))[kept_channels(case)]
    values = np.full(len(frequencies), given.get(ALL, np.nan))
    for name in given.keys() - {ALL}:
        values[channels_at(frequencies, float(name), key)] = given[name]
    return values[kept_channels(case)]


def _own_allocation(case: Case, budget: Budget) -> Array:
    key = "sensitivity" if budget.sensitivity else "allocation"
    values, channels = _by_channel(case, getattr(budget, key) or 1.0, key), kept_channels(case)
    if np.isnan(values).any():
        missing = np.array(case.experiment.frequencies)[channels][np.isnan(values)]
        raise InputError(f"{key}: no value for {missing[0]:g} GHz")
    depths = np.multiply(case.experiment.depths, depth_scales(case))[channels]
    return (values / depths) ** 2 if budget.sensitivity else values


def shares_of(case: Case, budget: Budget) -> Shares:
    own = _own_allocation(case, budget)
    total = budget.budget or float(own.sum())

    def bound(end: int, default: float) -> Array:
        given = {k: default if v[end] is None else v[end] for k, v in budget.bounds.items()}
        return _by_channel(case, {ALL: default} | given, "bounds") / total

    lower, upper = bound(0, 0.0), bound(1, np.inf)
    if (lower > upper).any():
        raise InputError("bounds: a channel's least is above its most")
    if not lower.sum() - 1e-9 < 1 < upper.sum() + 1e-9:
        raise InputError(
            f"bounds: they allow a total of {total * lower.sum():g} to {total * upper.sum():g}, "
            f"and the budget is {total:g}"
        )
    limits = (ends.clip(LEAST_SHARE, 1) for ends in (lower, upper))
    return Shares(total, own / own.sum(), next(limits), next(limits), float(own.sum() / total))
