"""The posterior of r that expected data give: the best fit, and then the integral about it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from micmac.arrays import Array, namespace
from micmac.errors import SolverError
from micmac.inference.moments import choose_scatter, guide_for_forecast
from micmac.inference.parametric import Sample, fit_spectral_parameters, strongest_seds
from micmac.inference.quadrature import (
    Spread,
    about_mode,
    adapted,
    gaussian_points,
    given_first,
    on_nodes,
    placed,
    weights_of,
)
from micmac.inference.r_grid import HIGHEST, Grid, Marginal, coordinate_of
from micmac.likelihood.expected import expected_likelihood
from micmac.likelihood.integrated import Expansion, expand, integrate_elements, lowest_r
from micmac.likelihood.projected import Projected
from micmac.model.forecast_problem import ForecastProblem
from micmac.sky.free_seds import free_seds
from micmac.sky.model import Parameters, SkyModel
from micmac.sky.scatter import ScatterFields, SedScatter
from micmac.sky.sed_prior import sed_prior

AT_ONCE = 128  # points: their matrices then fit in the processor's cache
_MOST_PASSES = 40
_SETTLED = 1e-3  # chi-square: what a further step of the elements would gain
_FIRST_SD = 0.1  # a guess, for each coordinate
_NODES, _REACH = 17, 4.5  # of r's grid, and its sd either side of the mean
# At each node. Few channels leave the scatter's posterior far from Gaussian, and make points cheap.
_POINTS, _MORE_POINTS, _FEW_CHANNELS = 512, 2048, 8
_EFFECTIVE = (10.0, 60.0)  # points at a node: with which their sum counts for nothing, and in full
_INSIDE = 2.0  # sd: how far the nodes reach into the prior, at least
_NO_FIT = "the forecast found no fit to these foregrounds; try fewer `foregrounds`, or `sed_prior`"
_GOLDEN = (np.sqrt(5) - 1) / 2


class Fitted(NamedTuple):
    """The best fit to expected data, and the likelihood's expansion about it."""

    expansion: Expansion
    centre: Parameters
    covariance: Array  # of the elements there
    scatter: SedScatter | None
    spectral_parameters: Array  # beta_d, T_d and beta_s, of the parametric fit that it began from
    r_low: float  # as in `r_grid.py`
    spread: Spread  # by the curvature there
    converged: bool


def parameters_at(sky: SkyModel, r_low: float, points: Any) -> tuple[Any, Any]:
    """The amplitudes and the scatter's parameters, from points (n_points, n_coordinates).

    The coordinates are r's, the logarithms of the other amplitudes, and then the scatter's own.
    The first of those, which is an amplitude's logarithm, is put last.
    """
    names, xp = sky.cmb.names, namespace(points)
    amplitudes = xp.exp(points[:, np.argsort(_r_first(names))]) + r_low * (np.array(names) == "r")
    return amplitudes, xp.roll(points[:, len(names) :], 1, axis=1)


def _r_first(names: tuple[str, ...]) -> Array:
    return np.argsort(np.array(names) != "r", kind="stable")


def _point_of(sky: SkyModel, r_low: float, centre: Parameters) -> Array:
    heights = centre.amplitudes - r_low * (np.array(sky.cmb.names) == "r")
    return np.concatenate([np.log(heights[_r_first(sky.cmb.names)]), np.roll(centre.scatter, -1)])


def _vanishing(sky: SkyModel) -> tuple[float, float] | None:
    """The prior of the scatter's first parameter, if it lets that amplitude vanish.

    Where the data barely detect the scatter, the posterior has a long shelf there beside its peak.
    """
    centre, width = sky.scatter.spectra.centre, sky.scatter.spectra.width
    return (float(centre[0]), float(width[0])) if width[:1].any() else None


def actions_at(expansion: Expansion, r_low: float, points: Any) -> Any:
    """-2 ln of the density of the coordinates, with a flat prior on r that has no edge."""
    sky = expansion.sky
    amplitudes, scatter = parameters_at(sky, r_low, points)
    prior = sky.scatter.prior_action(scatter) - 2 * points[:, : amplitudes.shape[1]].sum(axis=1)
    return integrate_elements(expansion, amplitudes, scatter).action + prior


def _actions(expansion: Expansion, r_low: float, points: Array) -> Array:
    groups = np.split(points, np.arange(AT_ONCE, len(points), AT_ONCE))
    with np.errstate(over="ignore", invalid="ignore"):
        actions = np.concatenate([actions_at(expansion, r_low, group) for group in groups])
    return np.where(np.isfinite(actions), actions, np.inf)


def _parametric_fit(problem: ForecastProblem) -> Array:
    """To the foregrounds alone. With too few channels, it leaves the known components out."""
    inverse_noise = 1 / np.concatenate(problem.noise)
    power = (
        np.concatenate(problem.foregrounds)
        + np.eye(inverse_noise.shape[1]) / inverse_noise[:, None]
    )
    roots = np.linalg.cholesky(power) * np.sqrt(problem.modes).reshape(-1, 1, 1)
    known = problem.form.known_seds[:, : max(len(np.unique(problem.power.frequencies)) - 3, 0)]
    sample = Sample(roots, inverse_noise)
    return fit_spectral_parameters(problem.power.bands, sample, known, guided=True).parameters


def _first_elements(problem: ForecastProblem, laws: Array) -> Array:
    power, noise = np.tensordot(problem.modes, problem.foregrounds), problem.noise.min(axis=(0, 1))
    seds = strongest_seds(problem.power.bands, problem.form, laws, power, 1 / np.sqrt(noise))
    return problem.form.slots_of(seds)


def _with_positive_power(problem: ForecastProblem, sky: SkyModel, centre: Parameters) -> Parameters:
    """A step of the elements changes the cleaned noise, which may then not hold up a negative r."""
    data = expected_likelihood(problem, sky, centre).data
    assert isinstance(data, Projected)
    noise = data.separation(sky, centre.foregrounds, centre.scatter).cmb_variance
    if (data.fiducial_cmb + noise > 0).all():
        return centre
    return centre._replace(amplitudes=centre.amplitudes.clip(0))


def fit_expected(problem: ForecastProblem) -> Fitted:
    """From the parametric SEDs, in passes: expand, find the mode, and move the elements to it."""
    problem.require_enough_data()
    form, bands, laws = problem.form, problem.power.bands, _parametric_fit(problem)
    seds = free_seds(form, sed_prior(problem.mixing, bands, laws[None], problem.settings.sed_prior))
    guide = guide_for_forecast(problem, laws) if problem.settings.sed_scatter else None
    elements = _first_elements(problem, laws)
    cmb, scatter, spread = problem.amplitudes, None, None
    amplitudes = cmb.constrain(cmb.start)[0]
    for _ in range(_MOST_PASSES):
        if guide:
            scatter = choose_scatter(guide, seds.matrix(elements), scatter)
        fields = scatter.fields if scatter else ScatterFields.none(len(form.constant), problem.ells)
        sky = SkyModel(seds, cmb, fields)
        centre = Parameters(elements, amplitudes, scatter.parameters if scatter else np.zeros(0))
        centre = _with_positive_power(problem, sky, centre)
        expansion = expand(expected_likelihood(problem, sky, centre), centre, problem.cmb)
        r_low = lowest_r(expansion, centre)
        point = _point_of(sky, r_low, centre)
        root = spread.root if spread else _FIRST_SD * np.eye(len(point))
        spread = about_mode(partial(_actions, expansion, r_low), Spread(point, root))
        mode = parameters_at(sky, r_low, spread.centre[None])
        _, (step,), (covariance,) = integrate_elements(expansion, *mode)
        moved = np.linalg.solve(spread.root, spread.centre - point)
        gain = step @ np.linalg.solve(covariance, step) + moved @ moved
        elements, amplitudes = elements + step, mode[0][0]
        scatter = scatter and scatter.centred_at(mode[1][0])
        if gain < _SETTLED:
            break
    assert spread is not None
    return Fitted(
        expansion, centre, covariance, scatter, laws, r_low, spread, bool(gain < _SETTLED)
    )


def _limits_of_r(problem: ForecastProblem, centre: Parameters) -> tuple[float, float]:
    """As on maps, C has to be positive at every multipole, and not only in every bin."""
    cmb, used = problem.amplitudes, problem.ells >= problem.settings.lmin
    index = cmb.names.index("r")
    rest = cmb.spectra(centre.amplitudes * (np.array(cmb.names) != "r"))
    floor = -1 / (cmb.templates[index] / rest)[used].max()
    return float(max(floor, cmb.lower[index])), float(cmb.upper[index])


def _trust(effective: float) -> float:
    """From zero to one, with no slope at either end."""
    share = np.interp(np.log(effective), np.log(_EFFECTIVE), [0, 1])
    return float(np.sin(np.pi / 2 * share) ** 2)


def integrate(problem: ForecastProblem, fitted: Fitted) -> Grid:
    """The nodes span the likelihood, and reach into the prior if that lies off to one side.

    With many moments, the scatter's posterior may be so curved that few points are effective. The
    likelihood of r then goes over smoothly to that along the peak of the scatter's parameters.
    """
    actions, r_low = partial(_actions, fitted.expansion, fitted.r_low), fitted.r_low
    count = _MORE_POINTS if len(problem.power.frequencies) <= _FEW_CHANNELS else _POINTS
    spread, limits = adapted(actions, fitted.spread, count), _limits_of_r(problem, fitted.centre)
    (floor, ceiling), sd = coordinate_of(limits, r_low), spread.root[0, 0]
    low = min(spread.centre[0] - _REACH * sd, ceiling - _INSIDE * sd)
    high = max(spread.centre[0] + _REACH * sd, floor + _INSIDE * sd)
    nodes = np.linspace(low, high, _NODES)
    points, found = on_nodes(actions, spread, nodes, count, _vanishing(fitted.expansion.sky))
    sampled, weights = -2 * special.logsumexp(-found / 2, axis=1), weights_of(found)
    if not np.isfinite(sampled).any() or not low < high:
        raise SolverError(_NO_FIT)

    effective = weights_of(sampled) @ (1 / (weights**2).sum(axis=1))
    trust = _trust(effective) if fitted.scatter else 1.0
    gaussian = placed(
        given_first(fitted.spread, nodes), nodes, gaussian_points(points.shape[2] - 1)
    )
    at_peak = actions(gaussian[:, 0])
    marginal = sum(
        share * np.minimum(values - values.min(), HIGHEST) + share * 2 * nodes
        for share, values in ((trust, sampled), (1 - trust, at_peak))
    )
    rest = (1 - trust) * np.ones(gaussian.shape[:2])
    return Grid(
        np.concatenate([points, gaussian], axis=1),
        np.hstack([trust * weights, rest / rest.shape[1]]),
        np.hstack([trust * weights, rest * (np.arange(rest.shape[1]) == 0)]),
        np.asarray(marginal),
        r_low,
        limits,
        trust,
    )


def even_draws(sky: SkyModel, grid: Grid, marginal: Marginal, count: int) -> tuple[Array, Array]:
    """Amplitudes and scatter parameters that are spread over the posterior, and are not random.

    r takes evenly spaced quantiles, in a scattered order. The rest are from the nearest node.
    """
    order = np.argsort(np.arange(count) * _GOLDEN % 1)
    along = coordinate_of(marginal.quantiles((order + 0.5) / count), grid.r_low)
    node = np.abs(along[:, None] - grid.nodes).argmin(axis=1)
    share = (order + 0.5) * _GOLDEN % 1
    chosen = (np.cumsum(grid.weights, axis=1)[node, :-1] < share[:, None]).sum(axis=1)
    return parameters_at(sky, grid.r_low, np.column_stack([along, grid.points[node, chosen, 1:]]))
