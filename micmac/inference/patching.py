"""From the patches asked for to the patches used: those that the data can constrain."""

from functools import partial
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.errors import InputError
from micmac.inference.clustering import colour_patches
from micmac.model.cells import Cells
from micmac.model.patches import (
    MAX_PATCHES,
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
    whitened = _whitened_foregrounds(cells, separation, len(form.pivots))

    label_maps, warnings = [], []
    for position, choice in enumerate(distinct):
        columns = np.unique(form.columns[map_of_slot == position]) - 1
        fault = partial(_fault, problem, whitened, columns)
        if choice == "adaptive":
            labels = join_weak_patches(colour_patches(problem, columns), fault)[0]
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


def _whitened_foregrounds(cells: Cells, separation: Separation, count: int) -> Array:
    """The foreground maps in units of their noise, (count, 2, npix)."""
    variance = np.diagonal(separation.covariance, axis1=1, axis2=2)
    weights = separation.operator / np.sqrt(variance)[..., None]
    return np.array([cells.combine(weights[:, 1 + j]) for j in range(count)]) * np.sqrt(cells.hits)


def _fault(problem: Problem, whitened: Array, columns: Array, pixels: Array) -> str | None:
    """Why these pixels cannot constrain the given foregrounds' elements, if they cannot.

    A foreground counts only for the part of it that the others do not trace.
    """
    if len(pixels) < MIN_PIXELS:
        return f"{len(pixels)} pixels"
    values = whitened[:, :, pixels].reshape(len(whitened), -1)
    own_power = 1 / np.diag(np.linalg.pinv(values @ values.T)).clip(1e-300)
    significance = (own_power - values.shape[1]) / np.sqrt(2 * values.shape[1])
    for column in columns:
        if significance[column] < problem.settings.patch_significance:
            pivot = problem.observation.frequencies[problem.form.pivots[column]]
            return f"{max(significance[column], 0):.1f} sigma at pivot {pivot:g} GHz"
    return None
