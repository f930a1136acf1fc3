"""A test of the angles and gains that were not fitted, which every run makes.

The test frees one channel's angle or gain at a time, in the linearised model with a free CMB in
each bin. So it is of relative gains, and owes nothing to the theory's spectra.
"""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.data.bandpowers import has_eb
from micmac.data.selection import channel_labels
from micmac.diagnostics.bandpowers import chi2_moments
from micmac.inference.calibration import angle_slopes, gain_slopes
from micmac.inference.linearised import Linearised, Whitening, cmb_slopes
from micmac.likelihood.bandpower.forms import Wishart
from micmac.linear.least_squares import (
    Estimates,
    LeastSquares,
    each_alone,
    estimates_of,
)
from micmac.problem.bandpowers import BandpowerProblem
from micmac.records import Json

SIGNIFICANT = 4.0  # sigma: with 15 channels, chance then raises one false alarm in 500 runs
_AS_GOOD = 3.0  # chi-square: how near another channel has to come, to be named as well
_MOST_FOUND = 4  # of each kind; past that, it is the instrument and not a channel
_ALL = "every channel"
BIREFRINGENCE = "An angle common to all channels is also what cosmic birefringence looks like."


class Fault(NamedTuple):
    channel: str
    size: float  # degrees, or g - 1
    sd: float
    rivals: list[tuple[str, float]]  # other channels that would explain it as well, and their sizes


class Scan(NamedTuple):
    """Of one kind of parameter."""

    sizes: Array  # each candidate's, if it alone is freed
    sds: Array
    faults: list[Fault]
    chosen: list[int]  # their places among the candidates
    gain: float  # the fall in chi-square that the faults give
    left: Estimates


class CalibrationTest(NamedTuple):
    record: Json
    warnings: list[str]
    advice: str = ""  # the cause of a poor fit, if these errors account for most of it


class Candidates(NamedTuple):
    design: LeastSquares
    columns: Array  # whitened as it is

    def after(self, chosen: list[int]) -> tuple[Array, Array]:
        """Each one's size and sd, if it alone is freed beside those `chosen`."""
        return each_alone(self.design.with_shared(self.columns[..., chosen]), self.columns)


def _scan(own: Candidates, names: list[str], cautious: Candidates | None = None) -> Scan:
    """The most significant is freed, then the next, for as long as any is significant.

    It has to be so in any `cautious` version of the same candidates too.
    """
    chosen: list[int] = []
    rivals, gain = [], 0.0
    first = sizes, sds = own.after(chosen)
    while names and len(chosen) < _MOST_FOUND:
        chi2 = (sizes / sds) ** 2
        if chi2.max() > SIGNIFICANT**2 and cautious:
            chi2 *= np.abs(np.divide(*cautious.after(chosen))) > SIGNIFICANT
        if chi2[best := int(chi2.argmax())] < SIGNIFICANT**2:
            break
        near = np.flatnonzero(chi2 > chi2[best] - _AS_GOOD)
        rivals.append([(names[i], sizes[i]) for i in near if i != best])
        chosen, gain = [*chosen, best], gain + chi2[best]
        sizes, sds = own.after(chosen)
    left = estimates_of(own.design.with_shared(own.columns[..., chosen]))
    found = zip(chosen, left.step, np.sqrt(np.diag(left.covariance)), rivals, strict=False)
    return Scan(
        *first, [Fault(names[i], size, sd, near) for i, size, sd, near in found], chosen, gain, left
    )


def _free_cmb(problem: BandpowerProblem, linear: Linearised, whitening: Whitening) -> LeastSquares:
    return linear.design(whitening).with_local(whitening.local(cmb_slopes(problem)))


def _as_measured(linear: Linearised) -> Whitening:
    """By the covariance that the data show, so that foregrounds which misfit raise no alarm."""
    form = linear.data.form
    if not isinstance(form, Wishart):
        return linear.whitening
    share = (form.modes / (form.modes + 2 * linear.model.shape[1]))[:, None, None]
    return Whitening.at(form, share * form.measured + (1 - share) * linear.model)


def _turned_back(linear: Linearised, angles: Array) -> Linearised:
    data, turn = linear.data, linear.data.turn(-angles)
    measured = turn @ (data.form.measured - data.noise) @ turn.T + data.noise
    return linear._replace(data=data._replace(form=data.form._replace(measured=measured)))


def _each_channel(scan: Scan, tested: Array) -> Json:
    """None for a channel that was not tested, or that the data say nothing of."""
    record: Json = {"error": [None] * len(tested), "sd": [None] * len(tested)}
    for channel, size, sd in zip(np.flatnonzero(tested), scan.sizes, scan.sds, strict=False):
        if np.isfinite(sd):
            record["error"][channel], record["sd"][channel] = float(size), float(sd)
    return record


def calibration_test(problem: BandpowerProblem, linear: Linearised) -> CalibrationTest:
    """Of the channels that have no prior. `linear` is about a fit that is near the best."""
    bandpowers, calibration, whitening = problem.bandpowers, problem.calibration, linear.whitening
    labels, plain = np.array(channel_labels(bandpowers)), _free_cmb(problem, linear, whitening)
    held = (calibration.of_angles.sum(axis=1) == 0) & has_eb(bandpowers)
    patterns, names = np.eye(len(labels))[held], labels[held].tolist()
    if held.all():
        patterns, names = np.vstack([patterns, held]), [*names, _ALL]
    turns, measured = np.tensordot(patterns, angle_slopes(linear), 1), _as_measured(linear)
    cautious = Candidates(_free_cmb(problem, linear, measured), measured.shared(turns))
    angles = _scan(Candidates(plain, whitening.shared(turns)), names, cautious)

    found = np.array([fault.size for fault in angles.faults]) @ patterns[angles.chosen]
    design = _free_cmb(problem, _turned_back(linear, found), whitening)
    unfitted = calibration.of_gains.sum(axis=1) == 0
    columns = whitening.shared(gain_slopes(linear)[unfitted])
    gains = _scan(Candidates(design, columns), labels[unfitted].tolist())
    level, spread = chi2_moments(linear.data.form, bandpowers.bin_coupling)
    dof = max(design.residual.size - gains.left.n_fitted, 1)
    excess = gains.left.chi2 - level * (dof + 2 * np.sqrt(2 * dof * spread))
    # Foregrounds that misfit have a share in every direction, and so in that of a gain.
    gain_faults = gains.faults if gains.gain > excess + SIGNIFICANT**2 else []

    advice = [*_advice("angle", angles.faults), *_advice("gain", gain_faults)]
    explains = advice and estimates_of(plain).chi2 - gains.left.chi2 > excess
    record = {
        "frequencies": problem.frequencies.tolist(),
        "angles": _each_channel(angles, held),
        "gains": _each_channel(gains, unfitted),
    }
    return CalibrationTest(
        record, _warnings(angles.faults, gain_faults), "; and ".join(advice if explains else [])
    )


def _advice(kind: str, faults: list[Fault]) -> list[str]:
    named = " and ".join(fault.channel for fault in faults)
    return [f"the {kind} of {named} is off; set `{kind}_prior`"] if faults else []


def _listed(faults: list[Fault], scale: float, unit: str) -> str:
    def one(fault: Fault) -> str:
        rivals = ", or ".join(f"{name} by {scale * size:+.2g}{unit}" for name, size in fault.rivals)
        size = f"{scale * fault.size:+.2f} +/- {scale * fault.sd:.2f}{unit}"
        return f"{fault.channel} by {size}" + f" (or {rivals})" * bool(rivals)

    return ", and ".join(map(one, faults))


def _width(faults: list[Fault]) -> str:
    """Of a prior that would hold them."""
    return f"{2 * max(abs(fault.size) for fault in faults):.1g}"


def _warnings(angles: list[Fault], gains: list[Fault]) -> list[str]:
    warnings = []
    if angles:
        warnings.append(
            f"MISCALIBRATED ANGLE: the EB spectra show a turn of {_listed(angles, 1, ' degrees')}. "
            f"That leaks E into B, and raises r. Set `angle_prior: {_width(angles)}` to fit the "
            "angles." + f" {BIREFRINGENCE}" * any(fault.channel == _ALL for fault in angles)
        )
    if gains:
        warnings.append(
            f"MISCALIBRATED GAIN: against the other channels, the CMB is off in "
            f"{_listed(gains, 100, '%')}, which can bias r. Check the beam there, or set "
            f"`gain_prior: {_width(gains)}` to fit the gains."
        )
    return warnings
