"""A sweep, ensemble or study: its points, and the tables of their realisations."""

import json
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from micmac.config.case import Case
from micmac.config.design import ChannelChanges
from micmac.config.project import Overrides, ProjectConfig, Survey
from micmac.diagnostics.ensemble import ensemble_statistics, ran_away, trust_statistics
from micmac.errors import InputError
from micmac.io.records import read_points
from micmac.io.storage import read_stacked
from micmac.io.text import locate
from micmac.progress import log
from micmac.simulation.cases import resolve
from micmac.simulation.truth import split_residuals

MAX_POINTS = 10_000
_SMALL_REALISATIONS = 3
_STUCK = "At %s, r never moved in a chain of %d realisations. They spoil that point's statistics."


class Point(NamedTuple):
    axes: Overrides  # what sets it apart within its survey
    case: Case

    @property
    def name(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.axes.items()) or "the only point"


class PointFiles(TypedDict):
    name: str
    axes: Overrides
    batches: list[str]


class Tables(NamedTuple):
    realisations: pd.DataFrame  # a row for each
    statistics: pd.DataFrame  # a row for each point
    residuals: pd.DataFrame  # a row for each point and multipole


def survey_points(config: ProjectConfig, survey: Survey, source: str) -> list[Point]:
    rows = list(survey.points)
    if survey.table:
        known = {*Case.model_fields, *ChannelChanges.model_fields, "label"} - {"names"}
        tabled, notes = read_points(locate(survey.table), known)
        rows += tabled
        for note in notes:
            log.warning(note)
    rows = rows or [{}]
    if len(rows) * np.prod([len(values) for values in survey.grid.values()]) > MAX_POINTS:
        raise InputError(f"{source}: more than {MAX_POINTS} points")
    grid = [
        dict(zip(survey.grid, values, strict=True)) for values in product(*survey.grid.values())
    ]
    axes = [row | cell for row in rows for cell in grid]
    return [Point(a, resolve(config, survey.base, a, source=f"{source}, point {a}")) for a in axes]


def realisations(config: ProjectConfig, survey: Survey) -> int:
    return min(survey.realisations, _SMALL_REALISATIONS) if config.small else survey.realisations


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def survey_tables(layout: list[PointFiles]) -> Tables:
    tables, statistics, spectra = [], [], []
    for index, point in enumerate(layout):
        values = read_stacked(map(Path, point["batches"]))
        axes = {"point": index} | {key: _cell(value) for key, value in point["axes"].items()}
        rows = pd.DataFrame([axes | json.loads(row) for row in values["row"]])
        common = axes | {"templates": rows.templates[0]}
        if "rank" in rows:
            rows["runaway"] = ran_away(rows.r_q50, rows.good_fit)
            patches = {"n_patches": rows.n_patches.mean()}
            statistics.append(common | patches | ensemble_statistics(rows) | trust_statistics(rows))
            if stuck := statistics[-1]["stuck"]:
                log.warning(_STUCK, point["name"], stuck)
        systematic, statistical = split_residuals(values["foreground"].astype(float))
        residuals = {
            "ell": 2 + np.arange(len(systematic)),
            "systematic": systematic,
            "statistical": statistical,
            "total": values["total"].mean(axis=0),
        }
        tables.append(rows)
        spectra.append(pd.DataFrame(common | residuals))
    return Tables(pd.concat(tables), pd.DataFrame(statistics), pd.concat(spectra))
