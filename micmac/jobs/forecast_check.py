"""Forecasts beside the results of the pixel method on the same cases."""

from pathlib import Path

import pandas as pd

from micmac.config.project import PixelResult, PlotStyle
from micmac.io.storage import write_csv
from micmac.jobs.surveys import PointFiles, survey_tables
from micmac.plots.forecasts import beside_ensembles
from micmac.plots.style import add_footer, house_style, save

SIGMA_WITHIN = 0.15  # of the ensemble's
BIAS_WITHIN = (2.0, 0.1)  # this many of the ensemble's errors, plus this share of its bias


def check_table(forecasts: pd.DataFrame, ensembles: list[PixelResult]) -> pd.DataFrame:
    """From a row of a survey's table for each ensemble.

    An ensemble's bias is its posterior mean less the input. With `at_edge`, the prior's edge lifts
    that, so it is compared with the same quantity of the forecast.
    """
    rows = []
    for forecast, pixel in zip(forecasts.to_dict("records"), ensembles, strict=True):
        bias = forecast["r_mean"] - forecast["r_true"] if pixel.at_edge else forecast["bias"]
        allowed = BIAS_WITHIN[0] * pixel.error + BIAS_WITHIN[1] * abs(pixel.bias)
        ratio = forecast["r_sd"] / pixel.sigma
        rows.append(
            {
                "label": pixel.label,
                "bias": bias,
                "pixel_bias": pixel.bias,
                "pixel_error": pixel.error,
                "allowed": allowed,
                "bias_agrees": abs(bias - pixel.bias) <= allowed,
                "sigma": forecast["r_sd"],
                "pixel_sigma": pixel.sigma,
                "sigma_ratio": ratio,
                "sigma_agrees": abs(ratio - 1) <= SIGMA_WITHIN,
                "good_fit": forecast["good_fit"],
                "pixel_good_fit": pixel.good_fit,
                "templates": forecast["templates"],
                "source": pixel.source,
            }
        )
    return pd.DataFrame(rows)


def write_check(
    layout: list[PointFiles], ensembles: list[PixelResult], csv: Path, png: Path, style: PlotStyle
) -> None:
    table = check_table(survey_tables(layout).realisations, ensembles)
    write_csv(csv, table)
    with house_style(style):
        labels = [{"templates": name.split()[0]} for name in table.templates]
        save(add_footer(beside_ensembles(table, SIGMA_WITHIN), labels), png)
