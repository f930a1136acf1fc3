"""Checkpoints, in a folder named after everything that decides the draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from micmac.arrays import digest
from micmac.config.baseline import departures
from micmac.data.observation import noise_excess
from micmac.io.storage import DamagedFileError, read_arrays_and_maker, write_arrays
from micmac.problem.bandpowers import AnyProblem, BandpowerProblem
from micmac.problem.maps import Problem, with_fixed_noise
from micmac.provenance import maker, revised
from micmac.records import Maker

# Settings that change how many draws there are, but not the draws.
_LENGTH = {"chains", "draws", "until_converged", "convergence", "max_solver_steps"}
# Its chains go on: their start and reference point hold all that defines their posterior.
_RELEASED_SCATTER = 3
Stored = dict[str, Any]  # arrays by name; text and numbers come back as arrays


def fingerprint(problem: AnyProblem) -> str:
    """A hash of the values, not the files: renaming a map or recompressing it changes nothing."""
    return fingerprints(problem)[0]


def fingerprints(problem: AnyProblem) -> list[str]:
    """The fingerprint, and any others under which a release stored chains that can go on."""
    settings = departures(problem.settings.settings)
    sampler = {k: v for k, v in settings.pop("sampler", {}).items() if k not in _LENGTH}
    settings |= revised("inference", *["scatter"] * bool(problem.settings.sed_scatter))
    data = _of_maps(problem) if isinstance(problem, Problem) else _of_bandpowers(problem)
    variants = [settings | {"sampler": sampler}, *[settings] * (not sampler)]
    if problem.settings.sed_scatter and isinstance(problem, Problem):
        variants += [variant | {"scatter": _RELEASED_SCATTER} for variant in variants]
    return [digest(*data, variant) for variant in variants]


def as_stored(problem: Problem, out: Path | None) -> Problem:
    """With the filtered maps that any chains in `out` began with."""

    def is_stored(one: Problem) -> bool:
        return not stored.isdisjoint(fingerprints(one))

    stored = {folder.name.split("-")[-1] for folder in out.glob("checkpoints/*")} if out else set()
    if not (problem.unfiltered and stored) or is_stored(problem):
        return problem
    return earlier if is_stored(earlier := with_fixed_noise(problem)) else problem


def _of_bandpowers(problem: BandpowerProblem) -> tuple[Any, ...]:
    data, own = problem.bandpowers, problem.settings.model_dump(mode="json")
    return (
        *(data.field, data.channel, data.power, data.noise, data.fiducial, *data.windows),
        *(data.spectra, data.covariance, data.modes, data.likelihood, data.sed_pivots),
        *(problem.frequencies, *problem.bands, problem.cmb.fixed, problem.cmb.templates),
        own["parametric_priors"],
        revised("bandpowers"),
    )


def _of_maps(problem: Problem) -> tuple[Any, ...]:
    observation, spectrum = problem.uncorrected or problem.observation, problem.spectrum
    observed = observation.mask
    return (
        observation.frequencies,
        observed,
        observation.maps[..., observed],
        observation.variance[:, observed],
        spectrum.fixed,
        spectrum.templates,
        *(labels[observed] for _, labels in sorted(problem.label_maps.items())),
        *(() if (excess := noise_excess(observation)) is None else (excess,)),
        *(part for band in observation.bands if band.source for part in (band.nodes, band.weights)),
    )


@dataclass(frozen=True)
class Checkpoints:
    folder: Path | None  # None keeps nothing
    makers: list[Maker] = field(default_factory=list)  # of all that was loaded or saved

    @classmethod
    def of(cls, problem: AnyProblem, out: Path | None, method: str = "pixel") -> "Checkpoints":
        if out is None:
            return cls(None)
        folders = [out / "checkpoints" / f"{method}-{name}" for name in fingerprints(problem)]
        return cls(next((folder for folder in folders if folder.is_dir()), folders[0]))

    def following(self, name: str, given: Mapping[str, Any]) -> "Checkpoints":
        """For chains that follow from a given start or B. Another one gets a subfolder."""
        first = Checkpoints(self.folder).cached(name, lambda: dict(given))
        numbers = {key: v for key, v in given.items() if np.asarray(v).dtype.kind in "if"}
        numbers = {key: v for key, v in numbers.items() if key in first or v.size}
        same = (
            first[k].shape == v.shape and np.allclose(first[k], v, 1e-7, 0)
            for k, v in numbers.items()
        )
        if self.folder is None or all(same):
            return self
        return Checkpoints(self.folder / digest(*numbers.values()))

    def _record(self, made_by: Maker) -> None:
        if made_by not in self.makers:
            self.makers.append(made_by)

    def load(self, name: str) -> Stored | None:
        """None if it is absent or damaged; it is then made again, exactly."""
        if self.folder is None:
            return None
        try:
            arrays, made_by = read_arrays_and_maker(self.folder / f"{name}.npz")
        except (FileNotFoundError, NotADirectoryError, DamagedFileError):
            return None
        self._record(made_by)
        return arrays

    def save(self, name: str, arrays: Stored) -> None:
        self._record(maker())
        if self.folder:
            write_arrays(self.folder / f"{name}.npz", arrays)

    def cached(self, name: str, compute: Callable[[], Stored]) -> Stored:
        arrays = self.load(name)
        if arrays is None:
            arrays = compute()
            self.save(name, arrays)
        return arrays
