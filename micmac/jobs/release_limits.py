"""The results of a release's analyses, as one table."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from micmac.records import Json
from micmac.result import load_result


def _row(folder: Path) -> Json:
    """The limit's Monte Carlo error is half the range that its rank's own error allows."""
    result = load_result(folder)
    summary, r = result.summary, result.summary["r"]
    spread = np.sqrt(0.95 * 0.05 / max(r["ess_tail"], 20))
    low, high = np.quantile(result.draws("r"), [0.95 - spread, 0.95 + spread])
    parametric = summary["method"] == "parametric"
    return {
        "method": summary["method"],
        "sed_prior": summary["config"]["sed_prior"],
        "r_best": summary["parametric" if parametric else "bandpowers"]["maximum"]["r"],
        "r_mean": r["mean"],
        "r_sd": r["sd"],
        "limit_95": r["q95"],
        "limit_error": (high - low) / 2,
        **{key: summary["fit"][key] for key in ("chi2", "dof", "pte")},
        "converged": summary["converged"],
        "release": summary["labels"]["release"],
    }


def limits_table(folders: Iterable[Path]) -> pd.DataFrame:
    return pd.DataFrame(map(_row, folders))
