"""Effective sample sizes and R-hat (rank-normalised and split; Vehtari et al. 2021)."""

import warnings
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from micmac.arrays import Array
from micmac.config.settings import Convergence


class Mixed(NamedTuple):
    """One value for each parameter. A parameter that never moved has ESS 0 and infinite R-hat."""

    ess: Array
    ess_tail: Array  # the lower of the 5% and 95% quantiles'
    rhat: Array


def diagnose(draws: Array) -> Mixed:
    """For draws (chain, draw, parameter). A lone chain is compared half against half.

    Over-relaxed draws can estimate a mean better than independent ones. That says nothing about
    a limit, so an ESS is never reported above the number of draws.
    """
    if not draws.shape[-1]:
        return Mixed(*np.zeros((3, 0)))
    chains = np.moveaxis(draws, -1, 0)
    compared = chains
    if len(draws) == 1:
        compared = chains[..., : chains.shape[-1] // 2 * 2].reshape(len(chains), 2, -1)
    with warnings.catch_warnings(action="ignore"):
        ess, rhat = array_stats.ess(chains), array_stats.rhat(compared)
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
    moved = np.ptp(chains, axis=-1).min(axis=-1) > 0
    rhat = np.where(moved & np.isfinite(rhat), rhat, np.inf)
    most = moved * chains[0].size
    return Mixed(np.nan_to_num(ess).clip(0, most), np.nan_to_num(tail).clip(0, most), rhat)


def shortfalls(
    names: tuple[str, ...], amplitudes: Mixed, elements: Mixed, wanted: Convergence
) -> list[str]:
    """Why the chains do not count as converged; empty if they do.

    An amplitude needs its ESS in the tails as well as in the bulk.
    """
    found = []
    weakest = amplitudes._replace(ess=np.minimum(amplitudes.ess, amplitudes.ess_tail))
    groups = [(names, weakest, wanted.ess, wanted.rhat)]
    if elements.ess.size:
        labels = ("the worst mixing element",) * elements.ess.size
        groups.append((labels, elements, wanted.element_ess, wanted.element_rhat))
    for labels, mixed, ess, rhat in groups:
        if mixed.ess.min() < ess:
            found.append(f"ESS of {labels[mixed.ess.argmin()]} is {mixed.ess.min():.0f} < {ess:g}")
        if mixed.rhat.max() > rhat:
            worst = labels[mixed.rhat.argmax()]
            found.append(f"R-hat of {worst} is {mixed.rhat.max():.3f} > {rhat:g}")
    return found
