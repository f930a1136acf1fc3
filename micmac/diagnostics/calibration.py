"""The angles and gains of a result: those that were fitted, and a test of those that were not.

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
from micmac.records import Draws, Json
from micmac.sky.calibration import Calibration

SIGNIFICANT = 4.0  # sigma: with 15 channels, chance then raises one false alarm in 500 runs
_AS_GOOD = 3.0  # chi-square: how near another channel has to come, to be named as well
_MOST_FOUND = 4  # of each kind; past that, it is the instrument and not a channel
_FAR_OUT = 3.5  # widths of its prior: a fitted value that the prior is holding back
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
    columns: Array  # those of the faults
    gain: float  # the fall in chi-square that the faults give
    left: Estimates


class CalibrationTest(NamedTuple):
    record: Json
    warnings: list[str]
    advice: str = ""  # the cause of a poor fit, if these errors account for most of it


def _scan(design: LeastSquares, columns: Array, names: list[str]) -> Scan:
    """The most significant is freed, then the next, for as long as any is significant."""
    first, faults = each_alone(design, columns), []
    chosen: list[int] = []
    (sizes, sds), gain = first, 0.0
    while names and len(chosen) < _MOST_FOUND:
        chi2 = (sizes / sds) ** 2
        if chi2[best := int(chi2.argmax())] < SIGNIFICANT**2:
            break
        near = np.flatnonzero(chi2 > chi2[best] - _AS_GOOD)
        faults.append(Fault(names[best], 0, 0, [(names[i], sizes[i]) for i in near if i != best]))
        chosen, gain = [*chosen, best], gain + chi2[best]
        sizes, sds = each_alone(design.with_shared(columns[..., chosen]), columns)
    left = estimates_of(design.with_shared(columns[..., chosen]))
    errors = np.sqrt(np.diag(left.covariance))
    faults = [f._replace(size=left.step[i], sd=errors[i]) for i, f in enumerate(faults)]
    return Scan(*first, faults, columns[..., chosen], gain, left)


def _as_measured(linear: Linearised) -> Array:
    """The covariance that the data show, so that foregrounds which misfit raise no alarm in EB."""
    form = linear.data.form
    if not isinstance(form, Wishart):
        return linear.model
    share = (form.modes / (form.modes + 2 * linear.model.shape[1]))[:, None, None]
    return share * form.measured + (1 - share) * linear.model


def calibration_test(problem: BandpowerProblem, linear: Linearised) -> CalibrationTest:
    """Of the channels that have no prior. `linear` is about a fit that is near the best."""
    bandpowers, calibration, form = problem.bandpowers, problem.calibration, linear.data.form
    labels = np.array(channel_labels(bandpowers))

    def free_cmb(whitening: Whitening) -> LeastSquares:
        return linear.design(whitening).with_local(whitening.local(cmb_slopes(problem)))

    held = ~calibration.of_angles.any(axis=1) & has_eb(bandpowers)
    turns, names = angle_slopes(linear)[held], labels[held].tolist()
    if held.all():
        turns, names = np.concatenate([turns, turns.sum(axis=0)[None]]), [*names, _ALL]
    measured, modelled = (Whitening.at(form, m) for m in (_as_measured(linear), linear.model))
    angles = _scan(free_cmb(measured), measured.shared(turns), names)

    plain = free_cmb(modelled)
    found = [names.index(fault.channel) for fault in angles.faults]
    design, unfitted = (
        plain.with_shared(modelled.shared(turns[found])),
        ~calibration.of_gains.any(axis=1),
    )
    gains = _scan(design, modelled.shared(gain_slopes(linear)[unfitted]), labels[unfitted].tolist())
    level, spread = chi2_moments(form, bandpowers.bin_coupling)
    dof = max(design.residual.size - gains.left.n_fitted, 1)
    excess = gains.left.chi2 - level * (dof + 2 * np.sqrt(2 * dof * spread))
    # Foregrounds that misfit have a share in every direction, and so in that of a gain.
    gain_faults = gains.faults if gains.gain > excess + SIGNIFICANT**2 else []

    record: Json = {"frequencies": problem.frequencies.tolist()}
    for key, scan, tested in ("angles", angles, held), ("gains", gains, unfitted):
        values = np.full((2, len(labels)), np.inf)
        values[:, tested] = np.array([scan.sizes, scan.sds])[:, : tested.sum()]
        known = [
            [v if np.isfinite(s) else None for v, s in zip(row, values[1], strict=True)]
            for row in values.tolist()
        ]
        record[key] = dict(zip(("error", "sd"), known, strict=True))
    advice = [*_angle_advice(angles.faults), *_gain_advice(gain_faults)]
    explains = advice and estimates_of(plain).chi2 - gains.left.chi2 > excess
    return CalibrationTest(
        record, _warnings(angles.faults, gain_faults), "; and ".join(advice) if explains else ""
    )


def _listed(faults: list[Fault], scale: float, unit: str) -> str:
    def one(fault: Fault) -> str:
        rivals = ", or ".join(f"{name} by {scale * size:+.2g}{unit}" for name, size in fault.rivals)
        size = f"{scale * fault.size:+.2f} +/- {scale * fault.sd:.2f}{unit}"
        return f"{fault.channel} by {size}" + f" (or {rivals})" * bool(rivals)

    return ", and ".join(map(one, faults))


def _width(faults: list[Fault]) -> str:
    """Of a prior that would hold them."""
    return f"{2 * max(abs(fault.size) for fault in faults):.1g}"


def _angle_advice(faults: list[Fault]) -> list[str]:
    named = " and ".join(fault.channel for fault in faults)
    return [f"the angle of {named} is off; set `angle_prior`"] if faults else []


def _gain_advice(faults: list[Fault]) -> list[str]:
    named = " and ".join(fault.channel for fault in faults)
    return [f"the gain of {named} is off; set `gain_prior`"] if faults else []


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


def fitted_records(calibration: Calibration, frequencies: Array, mean: Array, sd: Array) -> Json:
    """`angles` and `gains`, if they were fitted. A channel that was held has an sd of zero."""
    records = {}
    kinds = {
        "angles": (calibration.n_angles, calibration.angles),
        "gains": (calibration.n_gains, calibration.gains),
    }
    for key, (count, of) in kinds.items():
        if count:
            records[key] = {
                "frequencies": frequencies.tolist(),
                "mean": of(mean).tolist(),
                "sd": (of(sd) - of(0 * sd)).tolist(),
                "prior": (of(calibration.widths) - of(0 * sd)).tolist(),
            }
    return records


def fitted_warnings(records: Json) -> list[str]:
    warnings = []
    for key, centre, setting in ("angles", 0, "angle_prior"), ("gains", 1, "gain_prior"):
        if record := records.get(key):
            far = np.abs(np.subtract(record["mean"], centre)) > _FAR_OUT * np.array(record["prior"])
            named = ", ".join(f"{f:g}" for f in np.compress(far, record["frequencies"]))
            warnings += [
                f"PRIOR TOO NARROW: the {key[:-1]} at {named} GHz is over {_FAR_OUT:g} times the "
                f"width of its prior from {centre}, so r keeps some bias. Widen `{setting}`."
            ] * bool(named)
    return warnings


def drawn_records(calibration: Calibration, frequencies: Array, draws: Draws) -> Json:
    if "calibration" not in draws:
        return {}
    values = np.concatenate(draws["calibration"])
    return fitted_records(calibration, frequencies, values.mean(axis=0), values.std(axis=0, ddof=1))
