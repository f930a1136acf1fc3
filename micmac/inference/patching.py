"""From the patches asked for to the patches used: those that the data can constrain."""

from functools import partial
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.base import MAX_PATCHES
from micmac.errors import InputError
from micmac.inference.splitting import split_patches
from micmac.model.cells import Cells
from micmac.model.patches import (
    MIN_PIXELS,
    healpix_patches,
    join_weak_patches,
    patch_choices,
)
from micmac.model.problem import Problem
from micmac.model.separation import Separation


class Patching(NamedTuple):
    label_maps: Array  # (n_maps, npix)
    map_of_slot: Array  # (n_slots,)
    warnings: list[str]


def requested_labels(problem: Problem, choice: int | str) -> Array:
    """The label map of an nside or a file, negative where unobserved."""
    observation = problem.observation
    if isinstance(choice, int):
        labels = healpix_patches(choice, observation.nside)
    else:
        labels = problem.label_maps[choice]
    count = len(np.unique(labels[observation.observed]))
    if count > MAX_PATCHES:
        raise InputError(f"patches: {choice} gives {count} patches; the limit is {MAX_PATCHES}")
    return np.where(observation.observed, labels, -1)


def choose_patches(problem: Problem, cells: Cells, separation: Separation) -> Patching:
    """Build each element's patches, given a separation with one B for the whole sky."""
    form, settings, frequencies = problem.form, problem.settings, problem.observation.frequencies
    choices = patch_choices(frequencies, form, settings)
    distinct = list(dict.fromkeys(choices)) or [0]
    map_of_slot = np.array([distinct.index(choice) for choice in choices], int)
    foregrounds = _foregrounds(cells, separation, len(form.pivots))

    label_maps, warnings = [], []
    for position, choice in enumerate(distinct):
        columns = np.unique(form.columns[map_of_slot == position]) - 1
        fault = partial(_fault, problem, foregrounds, columns)
        if choice == "adaptive":
            labels = join_weak_patches(split_patches(problem), fault)[0]
        else:
            labels, joins = join_weak_patches(requested_labels(problem, choice), fault)
            if joins:
                listed = "; ".join(f"patch {a} ({why}) joined {b}" for a, b, why in joins)
                warnings.append(
                    f"Patches too small or faint to constrain their elements: {listed}."
                )
        if reason := fault(np.flatnonzero(labels >= 0)):
            warnings.append(
                f"The whole observed sky cannot constrain the mixing elements ({reason}): "
                "lower `foregrounds`, or choose other `pivots`."
            )
        label_maps.append(labels)
    return Patching(np.array(label_maps), map_of_slot, warnings)


def _foregrounds(cells: Cells, separation: Separation, count: int) -> tuple[Array, Array]:
    """The foreground maps (count, 2, npix) scaled to even noise, and that noise's covariance."""
    covariance = separation.covariance[:, 1 : 1 + count, 1 : 1 + count]
    rms = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    maps = np.array(
        [cells.combine(separation.operator[:, 1 + j] / rms[:, j, None]) for j in range(count)]
    )
    correlation = np.average(covariance / rms[:, None] / rms[..., None], 0, cells.n_pixels)
    return maps * np.sqrt(cells.hits), correlation


def _fault(
    problem: Problem, foregrounds: tuple[Array, Array], columns: Array, pixels: Array
) -> str | None:
    """Why these pixels cannot constrain the given foregrounds' elements, if they cannot.

    A foreground counts only for the part of it that the others do not trace.
    """
    if len(pixels) < MIN_PIXELS:
        return f"{len(pixels)} pixels"
    maps, noise = foregrounds
    values = maps[:, :, pixels].reshape(len(maps), -1)
    regressions = np.linalg.pinv(values @ values.T)
    over_noise = np.mean((regressions @ values) ** 2, axis=1) / np.diag(
        regressions @ noise @ regressions
    )
    significance = (over_noise - 1) * np.sqrt(len(pixels))
    for column in columns:
        if not significance[column] >= problem.settings.patch_significance:
            pivot = problem.observation.frequencies[problem.form.pivots[column]]
            return f"{significance[column]:.1f} sigma at pivot {pivot:g} GHz"
    return None
