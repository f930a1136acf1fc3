"""From the config files to validated scenarios."""

import logging
import re
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from micmac.config.base import validate
from micmac.config.case import Case, Scenario, Sky
from micmac.config.project import Overrides, ProjectConfig, Survey
from micmac.errors import InputError
from micmac.io.layers import merged, undotted
from micmac.io.records import read_points
from micmac.io.text import locate, require_file
from micmac.model.problem import check_layout
from micmac.simulation import synthetic
from micmac.simulation.foregrounds import TOY_CO, pysm_presets
from micmac.simulation.observe import kept_channels

log = logging.getLogger("micmac")

MAX_POINTS = 10_000
_SMALL_REALISATIONS = 3


class Point(NamedTuple):
    axes: Overrides  # what sets it apart within its survey
    scenario: Scenario

    @property
    def name(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.axes.items()) or "the only point"


def resolve(config: ProjectConfig, *layers: Overrides, source: str) -> Scenario:
    """The scenario of the defaults and then each layer; raises InputError naming `source`."""
    values = undotted(config.defaults)
    for layer in layers:
        values = merged(values, undotted({k: v for k, v in layer.items() if k != "label"}))
    case = validate(Case, values, source)
    try:
        if config.small:
            case = _shrunk(config, case, values, source)
        return _look_up(config, case)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _shrunk(config: ProjectConfig, case: Case, values: Overrides, source: str) -> Case:
    """The small workflow's version: multipoles scale with nside, and masks become stand-ins."""
    values = merged(values, undotted(config.small_settings))
    scale = values.get("nside", case.nside) / case.nside
    values["lmin"] = max(2, int(case.lmin * scale))
    values["lmax"] = case.lmax and max(values["lmin"], int(case.lmax * scale))
    if isinstance(case.bands, tuple):
        values["bands"] = sorted({max(values["lmin"], int(first * scale)) for first in case.bands})
    values["mask"] = _named(config.masks, case.mask, "mask").stand_in or case.mask
    return validate(Case, values, source)


def _named(table: Mapping[str, Any], name: str, kind: str) -> Any:
    if name not in table:
        raise InputError(f"no {kind} named {name!r}; there are {', '.join(table)}")
    return table[name]


def _look_up(config: ProjectConfig, case: Case) -> Scenario:
    """A sky that the config does not define may be a run of PySM presets, such as d1s1."""
    if case.sky not in config.skies and re.fullmatch(r"([a-z]{1,3}\d+)+", case.sky):
        sky = Sky(presets=tuple(re.findall(r"[a-z]+\d+", case.sky)), band_limit=False)
    else:
        sky = _named(config.skies, case.sky, "sky")
    known = synthetic.PRESETS if case.templates == "synthetic" else pysm_presets()
    if unknown := [preset for preset in sky.presets if preset not in (*known, TOY_CO)]:
        raise InputError(
            f"the {case.templates} templates have no {unknown[0]!r}; they have {', '.join(known)}"
        )
    if sky.average and sky.average_nside > case.nside:
        raise InputError(f"sky {case.sky}: average_nside is finer than nside {case.nside}")
    mask = _named(config.masks, case.mask, "mask")
    if case.method == "harmonic" and mask.builtin != "full":
        raise InputError("the harmonic method needs `mask: full`")
    experiment = _named(config.experiments, case.experiment, "experiment")
    scenario = Scenario(
        case=case, experiment=experiment.model_copy(update={"source": ""}), sky=sky, mask=mask
    )
    check_layout(np.array(experiment.frequencies)[kept_channels(scenario)], case.nside, case)
    for file in (*case.label_files, *case.extra_spectra.values()):
        require_file(locate(file))
    return scenario


def survey_points(config: ProjectConfig, survey: Survey, source: str) -> list[Point]:
    rows = list(survey.points)
    if survey.table:
        tabled, notes = read_points(locate(survey.table), {*Case.model_fields, "label"})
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
