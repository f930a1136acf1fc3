"""Bias, coverage and ranks over many realisations."""

import numpy as np
import pandas as pd
from scipy import stats

from micmac.arrays import Array

RANK_BINS = 10


def rank_counts(ranks: Array) -> Array:
    return np.histogram(ranks, RANK_BINS, (0, 1))[0]


def ensemble_statistics(realisations: pd.DataFrame) -> dict[str, float]:
    """From rows with r_true, r_mean, r_sd, r_q95 and rank, the share of draws below the truth.

    An interval is the central one. Ranks are uniform only if r_true is drawn from the prior.
    """
    count = len(realisations)
    error, rank = realisations.r_mean - realisations.r_true, realisations["rank"]
    values = {
        "realisations": count,
        "bias": error.mean(),
        "bias_error": error.std() / np.sqrt(count),
        "sigma": realisations.r_sd.mean(),
        "scatter": error.std(),
    }
    for level in (68, 95):
        share = ((rank - 0.5).abs() <= level / 200).mean()
        values[f"coverage_{level}"] = share
        values[f"coverage_{level}_error"] = np.sqrt(level / 100 * (1 - level / 100) / count)
    values["rank_p_value"] = stats.kstest(rank, "uniform").pvalue
    for name, quantile in {"min": 0, "q16": 0.16, "median": 0.5, "q84": 0.84, "max": 1}.items():
        values[f"limit_{name}"] = realisations.r_q95.quantile(quantile)
    return values
