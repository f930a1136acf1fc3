"""Which one change to the input would make the channels agree with each other.

Once the CMB and the strongest foreground directions are taken out, every eigenvalue of the
whitened channel covariance should be one. That needs no mixing matrix, so it is quick to test
many changes, and it works before sampling.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from micmac.arrays import Array
from micmac.model.observation import Observation
from micmac.model.posterior import Posterior
from micmac.model.seds import megajansky_to_uk_cmb, rj_to_cmb
from micmac.model.separation import scatter_root

_FREE_PARAMETER = 9.0  # chi-square: what fitting one could gain by chance, at three sigma


class Repair(NamedTuple):
    kind: str  # "unit", "flip" or "depth"
    advice: str
    gains: Array  # (2, n_channels): factors on Q and U
    noise: Array  # (n_channels,): factors on the noise rms


def best_repair(observation: Observation, posterior: Posterior) -> Repair | None:
    """None if the channels already agree, or if no single change would do."""
    roots, counts, rms = _regions(observation, posterior)
    if not len(roots):
        return None
    form = posterior.mixing.form
    known = form.known_columns

    def eigenvalues(gains: Array, noise: Array) -> Array:
        scaled = roots * (gains / (rms * noise))[:, :, None]
        rest = null_space((known / (rms * noise)[:, None]).T).T @ np.concatenate(
            scaled.swapaxes(0, 1), axis=-1
        )
        singular = np.linalg.svd(rest, compute_uv=False)[:, len(form.pivots) :]
        return (singular**2 / (counts[:, None] - len(form.pivots))).clip(1e-300)

    def misfit(repair: Repair) -> float:
        values = eigenvalues(repair.gains, repair.noise)
        return float(counts @ (values - 1 - np.log(values)).sum(axis=1))

    unchanged = Repair("", "", np.ones((2, len(rms))), np.ones(len(rms)))
    values = eigenvalues(unchanged.gains, unchanged.noise)
    dof = values.size * (values.shape[1] + 1) / 2
    acceptable = dof + 6 * np.sqrt(2 * dof) + 10
    if misfit(unchanged) < acceptable:
        return None
    level = float(np.sqrt(np.average(values.mean(axis=1), weights=counts)))
    advice = f"the noise is {level:.3g} times what the depths say; check the depths and the unit"
    overall = unchanged._replace(kind="depth", advice=advice, noise=level * unchanged.noise)
    # A channel's wrong unit looks like more noise in it; a depth pays for being free to fit.
    repairs = [overall, *_channel_repairs(observation, unchanged)]
    best = min(repairs, key=lambda r: misfit(r) + _FREE_PARAMETER * (r.kind == "depth"))
    return best if misfit(best) < max(acceptable, 0.05 * misfit(unchanged)) else None


def _regions(observation: Observation, posterior: Posterior) -> tuple[Array, Array, Array]:
    """For each large enough region, the scatter roots of Q and U, and their number of values."""
    cells, region = posterior.cells, posterior.mixing.region
    n_channels = len(observation.frequencies)
    roots, counts = [], []
    for index in np.flatnonzero(np.bincount(region[region >= 0]) >= 4 * n_channels):
        pixels = region == index
        weighted = observation.maps[:, :, pixels] * np.sqrt(cells.hits[pixels])
        roots.append(scatter_root(weighted.swapaxes(0, 1)))
        counts.append(2 * pixels.sum())
    variance = np.average(1 / cells.inverse_noise, axis=0, weights=cells.n_pixels)
    return np.array(roots), np.array(counts), np.sqrt(variance)


def _channel_repairs(observation: Observation, unchanged: Repair) -> Iterator[Repair]:
    for channel, name in enumerate(observation.channel_names):
        frequency = observation.frequencies[channel]
        this = np.arange(len(unchanged.noise)) == channel
        factors = {f"by {10.0**power:g}": 10.0**power for power in (-6, -3, 3, 6)}
        factors["from RJ to CMB"] = float(rj_to_cmb(frequency))
        factors["from CMB to RJ"] = 1 / float(rj_to_cmb(frequency))
        factors["from MJy/sr"] = megajansky_to_uk_cmb(frequency)
        for how, factor in factors.items():
            advice = (
                f"the {name} GHz map has the wrong unit (it fits if scaled {how}); set its `unit:`"
            )
            gains = np.where([this, this], factor, 1.0)
            yield unchanged._replace(kind="unit", advice=advice, gains=gains)
        advice = f"U is flipped in the {name} GHz map; set its `convention:` (IAU or COSMO)"
        yield unchanged._replace(
            kind="flip", advice=advice, gains=np.where([0 * this, this], -1, 1)
        )
        for factor in np.geomspace(1 / 3, 3, 44):
            advice = (
                f"the noise at {name} GHz is {factor:.2f} times its depth; check its depth and unit"
            )
            yield unchanged._replace(kind="depth", advice=advice, noise=np.where(this, factor, 1.0))
