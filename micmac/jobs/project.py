"""The project as the rules see it: which files each job needs, and which settings."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from micmac.config.baseline import departures
from micmac.config.case import Scenario
from micmac.config.project import ProjectConfig, Series, Survey
from micmac.config.settings import MAX_CHAINS
from micmac.errors import InputError
from micmac.io.analysis import read_analysis
from micmac.io.layers import load_config
from micmac.io.storage import digest
from micmac.io.text import locate
from micmac.jobs.scenarios import Point, realisations, resolve, survey_points
from micmac.simulation.foregrounds import local_templates

SURVEY_KINDS = {"sweeps": "sweep", "ensembles": "ensemble", "studies": "study"}  # folder: target
_MANY_CORES = 8


class Planned(NamedTuple):
    survey: Survey
    points: list[Point]
    realisations: int


def _dump(scenario: Scenario) -> dict[str, Any]:
    return scenario.model_dump(mode="json", exclude_defaults=True)


def _literal(*paths: str) -> list[str]:
    """The paths, unless Snakemake would fill in a part of one."""
    for path in paths:
        if placeholder := re.search(r"\{.*\}|<\w+>", path):
            raise InputError(
                f"{path}: Snakemake reads {placeholder[0]} as a placeholder; rename it"
            )
    return list(paths)


@dataclass(frozen=True)
class Project:
    """Shared stages and survey points are named by a hash of their settings, and so made once."""

    config: ProjectConfig
    runs: dict[str, Scenario]
    surveys: dict[tuple[str, str], Planned]  # by kind and name
    specifications: dict[str, dict[str, Any]]  # by hash

    @classmethod
    def load(cls, folder: Path, overrides: Mapping[str, Any]) -> "Project":
        """Validate everything, so that no job starts from a config with a fault in it."""
        config = load_config(folder, overrides)
        _literal(config.results, config.data)
        runs = {
            name: resolve(config, run, source=f"runs: {name}") for name, run in config.runs.items()
        }
        surveys = {
            (kind, name): Planned(
                survey,
                survey_points(config, survey, f"{kind}: {name}"),
                realisations(config, survey),
            )
            for kind in SURVEY_KINDS
            for name, survey in getattr(config, kind).items()
        }
        project = cls(config, runs, surveys, {})
        for scenario in runs.values():
            project.ingredients(scenario)
        for planned in surveys.values():
            for point in planned.points:
                project.ingredients(point.scenario)
                project.batches(point, planned.realisations)
        for series in [
            *project.claimed(),
            *(s for name in config.figures for s in project.series(name)),
        ]:
            if series.run not in runs:
                raise InputError(
                    f"a figure or claim uses the run {series.run!r}, which is not in `runs`"
                )
            resolve(
                config,
                config.runs[series.run],
                {"method": series.method},
                source=f"runs: {series.run}",
            )
        for claim in config.claims:
            if "r" not in runs[claim.run].case.amplitudes or runs[claim.run].case.bands:
                raise InputError(f"a claim is about r, which the run {claim.run!r} does not sample")
        for name in config.analyses:
            project.analysis_files(name)
        return project

    @property
    def results(self) -> str:
        return str(Path(self.config.results) / ("small" if self.config.small else ""))

    def _register(self, specification: dict[str, Any], identity: object = None) -> str:
        key = digest(identity or specification)
        self.specifications[key] = specification
        return key

    def ingredients(self, scenario: Scenario) -> dict[str, Any]:
        """The files that a simulation starts from."""
        case = scenario.case
        foregrounds = {
            "sky": scenario.sky.model_dump(mode="json"),
            "frequencies": list(scenario.experiment.frequencies),
            "nside": case.nside,
            "lmax": case.simulated_multipoles[1] if scenario.sky.band_limit else 0,
            "templates": case.templates,
        }
        footprint = {"mask": scenario.mask.model_dump(mode="json"), "nside": case.nside}
        return {
            "spectra": f"{self.results}/shared/spectra.txt",
            "foregrounds": f"{self.results}/shared/foregrounds/{self._register(foregrounds)}.npz",
            "footprint": f"{self.results}/shared/footprints/{self._register(footprint)}.fits",
            "user_files": self.case_files(scenario),
        }

    def case_files(self, scenario: Scenario) -> list[str]:
        names = (*scenario.case.label_files, *scenario.case.extra_spectra.values())
        return _literal(*(str(locate(name)) for name in names))

    def template_files(self, key: str) -> list[str]:
        specification = self.specifications[key]
        presets = specification["sky"]["presets"] if specification["templates"] == "pysm" else []
        return _literal(*(str(path) for preset in presets for path in local_templates(preset)))

    def scenario(self, run: str) -> dict[str, Any]:
        return _dump(self.runs[run])

    def cores(self, run: str | None, available: int | None) -> int:
        """One core a chain; but a figure's runs come many at once, and pack best one to a core."""
        in_figure = any(s.run == run for name in self.config.figures for s in self.series(name))
        crowded = in_figure and (available or _MANY_CORES) < _MANY_CORES
        return self.config.threads or (1 if crowded else MAX_CHAINS)

    def mask_file(self, key: str) -> list[str]:
        """The mask's file in the data folder, under either of its names; else its download."""
        mask, data = self.specifications[key]["mask"], Path(self.config.data)
        if mask["builtin"]:
            return []
        local = [locate(mask[key]["file"], data) for key in ("source", "download") if mask[key]]
        present = [path for path in local if path.is_file()]
        if present or not mask["download"]:
            return _literal(str((present or local)[0]))
        return [f"{self.results}/shared/downloads/{mask['download']['file']}"]

    @property
    def downloads(self) -> dict[str, dict[str, Any]]:
        found = (mask.download for mask in self.config.masks.values() if mask.download)
        return {
            download.file: download.model_dump(exclude={"file", "column"}) for download in found
        }

    def analysis_files(self, name: str) -> list[str]:
        return _literal(*map(str, read_analysis(locate(self.config.analyses[name])).files.values()))

    def batches(self, point: Point, count: int) -> list[str]:
        """The files of a point's jobs. Small problems share a job, to spread its start-up."""
        case = point.scenario.case
        specification = _dump(point.scenario)
        identity = departures(point.scenario)
        for settings in specification, identity:
            settings["case"].pop("seed", None)
        size, end = max(1, min(50, 20_480 // case.nside**2)), case.seed + count
        folder = f"{self.results}/points/{self._register(specification, identity)}"
        return [
            f"{folder}/seeds_{first}_{min(first + size, end) - 1}.npz"
            for first in range(case.seed, end, size)
        ]

    def point(self, key: str) -> Scenario:
        return Scenario.model_validate(self.specifications[key])

    def survey_batches(self, kind: str, name: str) -> list[str]:
        return [file for point in self.survey_layout(kind, name) for file in point["batches"]]

    def survey_layout(self, kind: str, name: str) -> list[dict[str, Any]]:
        planned = self.surveys[kind, name]
        return [
            {
                "name": point.name,
                "axes": point.axes,
                "batches": self.batches(point, planned.realisations),
            }
            for point in planned.points
        ]

    def survey_plotting(self, kind: str, name: str) -> dict[str, Any]:
        survey, points, _ = self.surveys[kind, name]
        axes = list(dict.fromkeys(key for point in points for key in point.axes))
        if all("label" in point.axes for point in points):  # it stands for the rest of its row
            axes = list(dict.fromkeys(["label", *survey.grid]))
        return {"axes": axes, "against": survey.against, "paper_limit": survey.paper_limit}

    def survey_targets(self, kind: str, name: str | None = None) -> list[str]:
        names = [n for k, n in self.surveys if k == kind and name in (None, n)]
        return [f"{self.results}/{kind}/{n}/plots" for n in names]

    def series(self, figure: str) -> list[Series]:
        return [series for panel in self.config.figures[figure].panels for series in panel.series]

    def claimed(self) -> list[Series]:
        return [
            Series(run=c.run, method=m) for c in self.config.claims for m in ("pixel", c.method)
        ]

    def outcomes(self, series: list[Series]) -> list[str]:
        """The summary and the residuals of each run and method."""
        folders = dict.fromkeys(f"{self.results}/runs/{s.run}/{s.method}" for s in series)
        return [f"{folder}/{file}" for folder in folders for file in ("summary.json", "truth.json")]

    def run_targets(self, run: str) -> list[str]:
        if run not in self.runs:
            raise InputError(f"the config has no run named {run!r}")
        return [f"{self.results}/runs/{run}/{self.runs[run].case.method}/plots"]

    def figure_targets(self, group: str) -> list[str]:
        names = [name for name, figure in self.config.figures.items() if figure.group == group]
        return [f"{self.results}/figures/{name}.png" for name in names]

    def named_targets(self) -> dict[str, list[str]]:
        """A target for each run, analysis, figure and survey."""
        targets = {f"run_{name}": self.run_targets(name) for name in self.runs}
        targets |= {
            f"analysis_{n}": [f"{self.results}/analyses/{n}/summary.json"]
            for n in self.config.analyses
        }
        targets |= {f"figure_{n}": [f"{self.results}/figures/{n}.png"] for n in self.config.figures}
        return targets | {
            f"{SURVEY_KINDS[k]}_{n}": self.survey_targets(k, n) for k, n in self.surveys
        }
