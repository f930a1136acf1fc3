"""The changes to the model that might explain a failed report, and how well each does."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from micmac.arrays import Array, matrix_root
from micmac.data.bandpowers import has_eb
from micmac.data.selection import channel_labels
from micmac.diagnostics.variations import Baseline, noise_slopes
from micmac.inference.calibration import angle_slopes, gain_slopes
from micmac.linear.least_squares import each_alone, unexplained

_DRAWS = 20_000  # of the chance values of all the single faults at once
_FEWEST_ABOVE = 100  # of those draws; with fewer, Bonferroni's bound is the better estimate


class Suspect(NamedTuple):
    text: str
    channel: str | None
    pte: float
    evidence: float  # about -2 ln of that, and finite however small it is


def suspect(
    text: str, channel: str | None, gain: float, dof: float, moments: tuple[float, float] = (1, 1)
) -> Suspect:
    """From a fall in chi-square, and its `chi2_moments`. The evidence is Chernoff's bound."""
    (level, spread), dof = moments, max(dof, 1)
    ratio, pte = max(gain / (dof * level), 1), stats.chi2.sf(gain / level / spread, dof / spread)
    return Suspect(text, channel, float(pte), float(dof * level * (ratio - 1 - np.log(ratio))))


class _Fault(NamedTuple):
    subject: str
    unit: str
    channel: str | None
    slope: Array  # of the bandpowers, for one of that unit


def _faults(base: Baseline) -> list[_Fault]:
    bandpowers, labels = base.problem.bandpowers, channel_labels(base.problem.bandpowers)
    kinds = [("gain", "%", gain_slopes(base.linear) / 100)]
    if bandpowers.noise is not None:
        kinds.append(("noise power", "%", noise_slopes(base) / 100))
    found = []
    if has_eb(bandpowers):
        kinds.append(("angle", " degrees", angle_slopes(base.linear)))
        found.append(_Fault("every angle", " degrees", None, kinds[-1][2].sum(axis=0)))
    return found + [
        _Fault(f"the {kind} of {label}", unit, label, slope)
        for kind, unit, slopes in kinds
        for label, slope in zip(labels, slopes, strict=True)
    ]


def single_faults(base: Baseline) -> tuple[list[Suspect], float]:
    """Each channel's gain, noise level and angle; and the chance of one as significant."""
    faults = _faults(base)
    columns = base.whitening.shared(np.array([fault.slope for fault in faults]))
    sizes, sds = each_alone(base.design, columns)
    found = [
        suspect(
            f"{fault.subject} is off by {size:+.2g}{fault.unit}", fault.channel, (size / sd) ** 2, 1
        )
        for fault, size, sd in zip(faults, sizes, sds, strict=True)
    ]
    seen = np.isfinite(sds)
    unit = unexplained(base.design, columns[..., seen]) * sds[seen]
    chance = (
        np.random.default_rng(0).standard_normal((_DRAWS, seen.sum()))
        @ matrix_root(unit.T @ unit).T
    )
    above = (np.abs(chance).max(axis=1, initial=0) >= np.abs(sizes / sds).max()).sum()
    bound = min(_FEWEST_ABOVE / _DRAWS, seen.sum() * min(one.pte for one in found))
    return found, float(above / _DRAWS if above >= _FEWEST_ABOVE else bound)
