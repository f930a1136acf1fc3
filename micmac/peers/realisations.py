"""A peer's realisations of one case: cleaned, and then turned into rows like our own."""

from collections.abc import Iterable
from typing import Any

import healpy as hp
import numpy as np
import pandas as pd

from micmac.arrays import Array
from micmac.errors import InputError
from micmac.peers.cleaners import fgbuster_cmb, nilc_b_map
from micmac.peers.likelihood import BModes, noise_bias, posterior_of_r, spectra
from micmac.simulation.simulate import Simulation
from micmac.sphere.pseudo import mixing_kernel

PEERS = {"fgbuster": "FGBuster", "nilc": "NILC"}


def _b_coefficients(stokes: Array, lmax: int) -> Array:
    return hp.map2alm([np.zeros_like(stokes[0]), *stokes], lmax)[2]


def _cleaned(simulation: Simulation, peer: str, nsides: tuple[int, ...]) -> BModes:
    observation, lmax = simulation.observation, simulation.case.simulated_multipoles[1]
    mask, nside = observation.mask, observation.nside
    true = hp.alm2map(_b_coefficients(simulation.cmb, lmax), nside)
    if peer == "nilc":
        residual = hp.map2alm(mask * (nilc_b_map(observation, lmax) - true), lmax)
    else:
        cmb = fgbuster_cmb(observation, (*np.minimum(nsides, nside).tolist(),))
        residual = _b_coefficients(mask * (cmb - simulation.cmb), lmax)
    scale = mask.mean() ** -0.5
    return BModes(scale * hp.map2alm(mask * true, lmax), scale * residual)


def _realisation(simulation: Simulation, peer: str, nsides: tuple[int, ...]) -> dict[str, Any]:
    case, mask = simulation.case, simulation.observation.mask
    if case.is_delivered or case.beam or case.pixel_window or case.uneven_noise:
        raise InputError("peers: the study's maps need even white noise, no beam and no window")
    lmin, lmax = case.simulated_multipoles
    lensing = simulation.theory.total(0, case.residual_lensing)[1, : lmax + 1]
    tensor, ell = simulation.theory.tensor[1, : lmax + 1], np.arange(lmax + 1)
    kernel = mixing_kernel(mask.astype(float), lmax, "scalar")[:, lmin:]  # a table may be NaN below
    floor = 0 if case.r_prior == "non_negative" else -np.min(lensing[lmin:] / tensor[lmin:])
    return _cleaned(simulation, peer, nsides)._asdict() | {
        "seed": case.seed,
        "r_true": simulation.r,
        "lensing": kernel @ lensing[lmin:],
        "tensor": kernel @ tensor[lmin:],
        "modes": (2 * ell + 1) * mask.mean() * (ell >= lmin),
        "floor": floor,
    }


def evaluate_peer(
    simulations: Iterable[Simulation], peer: str, nsides: tuple[int, ...]
) -> dict[str, Array]:
    """Each realisation's B modes, and the model of their spectrum; stacked."""
    found = [_realisation(simulation, peer, nsides) for simulation in simulations]
    return {key: np.array([values[key] for values in found]) for key in found[0]}


def peer_rows(values: dict[str, Array]) -> pd.DataFrame:
    """From all the realisations of one case, as `evaluate_peer` gives them."""
    modes, rows = BModes(values["cmb"], values["residual"]), []
    noise, used = noise_bias(modes), values["modes"][0] > 0
    for i, observed in enumerate(spectra(modes.cmb + modes.residual)):
        # A few realisations can put the bias under zero, where the CMB has few modes.
        fixed = values["lensing"][i] + noise.clip(0)
        parts = (part[used] for part in (observed, fixed, values["tensor"][i], values["modes"][i]))
        r, probability = posterior_of_r(*parts, floor=values["floor"][i])  # type: ignore[misc]
        mean, cumulative = probability @ r, probability.cumsum()
        rows.append(
            {
                "seed": values["seed"][i],
                "r_true": values["r_true"][i],
                "r_mean": mean,
                "r_sd": np.sqrt(probability @ (r - mean) ** 2),
                "r_q95": np.interp(0.95, cumulative, r),
                "rank": np.interp(values["r_true"][i], r, cumulative),
            }
        )
    return pd.DataFrame(rows)
