"""The angles and gains that were fitted, as a summary has them."""

import numpy as np

from micmac.arrays import Array
from micmac.records import Draws, Json
from micmac.sky.calibration import Calibration

_FAR_OUT = 3.5  # widths of its prior: a fitted value that the prior is holding back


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
