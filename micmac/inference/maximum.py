"""The maximum of the bandpower likelihood, by Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.inference.moments import ScatterGuide, choose_scatter
from micmac.likelihood.bandpower.posterior import BandpowerLikelihood
from micmac.linear.newton import Action, find_mode
from micmac.sky.free_seds import free_seds
from micmac.sky.model import SkyModel
from micmac.sky.scatter import SedScatter

SCATTER_PASSES = 4
_ROUGHLY = 0.05  # the tolerance of a pass: the scatter's faint parameters creep

# From a likelihood, a point and the weight of the Jacobian, to the action and its gradient.
Gradient = Callable[[BandpowerLikelihood, Array, float], tuple[float, Array]]


def sky_action(
    likelihood: BandpowerLikelihood, gradient: Gradient, jacobian: float = 1.0
) -> Action:
    """Of the sky's coordinates, with any free power of the foregrounds held at its estimate."""

    def action(point: Array) -> tuple[float, Array]:
        value, slopes = gradient(likelihood, np.pad(point, (0, likelihood.data.size)), jacobian)
        return value, slopes[: len(point)]

    return action


class Maximum(NamedTuple):
    sky: SkyModel
    point: Array  # its coordinates
    scatter: SedScatter | None  # centred there
    converged: bool


def maximum_over_seds(
    likelihood_with: Callable[[SedScatter | None], BandpowerLikelihood],
    gradient: Gradient,
    elements: Array,
    guide: ScatterGuide | None,
) -> Maximum:
    """From a guess of the elements.

    With a `guide` there is SED scatter. Its moments follow from B, and its fiducial spectra from
    the maximum, in turn.
    """
    scatter = None
    for _ in range(SCATTER_PASSES if guide else 1):
        if guide:
            scatter = choose_scatter(guide, free_seds(guide.problem.form).matrix(elements), scatter)
        likelihood = likelihood_with(scatter)
        amplitudes = likelihood.sky.cmb.start
        start = np.concatenate([elements, amplitudes, scatter.fiducial if scatter else []])
        search = partial(find_mode, sky_action(likelihood, gradient), start, len(elements))
        mode = search(_ROUGHLY) if scatter else search()
        elements, _, found = likelihood.sky.split(mode.point)
        scatter = scatter and scatter.centred_at(found)
    return Maximum(likelihood.sky, mode.point, scatter, mode.converged)
