"""From maps as they were delivered to maps that the likelihood describes.

Each channel is filtered, in harmonic space, to one transfer function that ends below 3 nside. Its
noise is then white, plus a band-limited excess that the model holds as a field. Maps that share a
beam and alias nothing are left alone, or averaged.
"""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from micmac.arrays import Array, seed_of
from micmac.data.beam import pixel_window
from micmac.data.channels import SkyModes, sky_modes
from micmac.data.filter_plan import NEGLIGIBLE, FilterPlan, is_white
from micmac.data.filtered_noise import blurred, fill, is_even, spectrum_of_uneven
from micmac.data.multipoles import multipole_ranges
from micmac.data.observation import (
    MIN_PIXELS,
    Observation,
    Preparation,
    at_nside,
    changed,
    channel_names,
    transfer_function,
    within,
)
from micmac.data.planck import planck_yardstick
from micmac.errors import InputError
from micmac.sphere.edges import margin
from micmac.sphere.transforms import Harmonics

MAX_GAIN = 30.0  # of a channel's noise rms; by then it carries no information
_MAX_LOSS = 0.05  # of a channel's noise: the CMB power that the cap on its gain may cost it


def prepare(observation: Observation, plan: FilterPlan, nside: int) -> Observation:
    """At `nside`, with one transfer function."""
    averaged = at_nside(observation, nside)
    if plan.notes:
        averaged = changed(averaged, notes=(*averaged.notes, *plan.notes))
    if not plan.roll_off and is_white(observation):
        return averaged
    informing, harmonics = multipole_ranges(nside, plan.settings)
    notes = [note for noise in averaged.noises for note in noise.notes(informing, harmonics.lmax)]
    notes.append(f"The model holds ell = 2 to {harmonics.lmax}; only lmin to lmax inform r.")
    averaged = changed(averaged, notes=(*averaged.notes, *dict.fromkeys(notes)))
    if plan.roll_off:
        with threadpool_limits(1):  # the same digits, and so the same fingerprint, on any cores
            return _filtered(averaged, informing, harmonics, plan)
    spectra = np.array([noise.relative(harmonics.lmax) for noise in averaged.noises])
    white = np.array([noise.floor(harmonics.lmax) for noise in averaged.noises])
    return _with_noise(
        averaged,
        transfer_function(averaged, 2, harmonics.lmax),
        averaged.variance,
        spectra,
        white,
        filtered=False,
    )


def _filtered(
    observation: Observation, informing: tuple[int, int], harmonics: Harmonics, plan: FilterPlan
) -> Observation:
    nside, lmax = harmonics.nside, harmonics.lmax
    modes = [sky_modes(delivered, nside) for delivered in observation.delivered]
    observation = _inside_margin(observation, modes)
    own = _own_transfers(observation, informing, lmax)
    narrowest = own[:, informing[1]].argmax()
    gains, notes = _gains(observation, own, own[narrowest], informing[1])
    last_flat = min(informing[1], lmax + 1 - plan.roll_off)
    fall = (np.arange(lmax + 1) - last_flat).clip(0) / (lmax + 1 - last_flat)
    taper = np.cos(np.pi / 2 * fall) ** 2

    filters, observed = gains * taper, observation.mask
    variance, spectra = observation.variance.copy(), filters**2
    for i, channel in enumerate(modes):
        if not is_even(channel.variance, channel.interior):
            variance[i] = np.where(observed, blurred(channel.variance), 1.0)
            spectra[i] = spectrum_of_uneven(
                harmonics, filters[i], channel.variance, variance[i], observed, i
            )
    spectra *= [noise.relative(lmax) for noise in observation.noises]
    white = spectra[:, min(informing[0], last_flat) : last_flat + 1].min(axis=1)
    maps = np.empty_like(observation.maps)
    for i, channel in enumerate(modes):
        coefficients = channel.coefficients[:, : harmonics.n_modes]
        maps[i] = harmonics.synthesis(coefficients * harmonics.per_mode(filters[i]))
    seed = plan.seed or seed_of(maps[..., observed])
    for i, spectrum in enumerate(spectra / white[:, None]):
        added = fill(harmonics, spectrum, rng=np.random.default_rng([seed, i]))
        maps[i] += np.sqrt(white[i] * variance[i]) * added
    note = (
        f"The maps are filtered to the beam of {channel_names(observation)[narrowest]} GHz, "
        f"tapered from ell = {last_flat} to {lmax + 1}; noise is added there to keep it white."
    )
    filtered = within(changed(observation, maps=maps), observation.mask, note, *notes)
    return _with_noise(filtered, own[narrowest] * taper, variance, spectra, white, filtered=True)


def _with_noise(
    observation: Observation,
    transfer: Array,
    variance: Array,
    spectra: Array,
    white: Array,
    *,
    filtered: bool,
) -> Observation:
    """Noise spectra (n_channels, lmax + 1) and their white levels are in units of the variance."""
    excess = (spectra / white[:, None] - 1).clip(0)
    excess[:, :2] = 0
    preparation = Preparation(
        transfer,
        excess if excess.max() > NEGLIGIBLE else None,
        white,
        observation.depths,
        filtered,
    )
    variance = np.where(observation.mask, variance * white[:, None], 1.0)
    return changed(observation, variance=variance, preparation=preparation)


def _inside_margin(observation: Observation, modes: Sequence[SkyModes]) -> Observation:
    interior = np.all([channel.interior for channel in modes], axis=0)
    before, after = observation.mask.mean(), (observation.mask & interior).mean()
    degrees = np.degrees(margin(observation.nside))
    if after < 0.1 * before or after * interior.size < MIN_PIXELS:
        raise InputError(
            f"the footprint is too thin: filtering the maps at nside {observation.nside} needs a "
            f"margin of {degrees:.1f} degrees inside the edge of their data, which leaves "
            f"{after:.2%} of the sky out of {before:.2%}. Raise `nside` (the margin is least from "
            "64 up), or give maps that reach past the mask, with their holes filled"
        )
    note = (
        f"A margin of {degrees:.1f} degrees inside the edge of the maps' data costs "
        f"{before - after:.2%} of the sky, and leaves {after:.2%}."
    )
    return observation if interior.all() else within(observation, interior, note)


def _own_transfers(observation: Observation, informing: tuple[int, int], lmax: int) -> Array:
    """Each channel's beam times any pixel window, (n_channels, lmax + 1)."""
    transfers = []
    for beam, delivered in zip(observation.beams, observation.delivered, strict=True):
        beam.transfer(*informing)  # a table has to span these
        window = pixel_window(delivered.nside, lmax) if observation.pixel_window else 1
        transfers.append(beam.extended(lmax) * window)
    return np.array(transfers)


def _gains(
    observation: Observation, own: Array, common: Array, lmax: int
) -> tuple[Array, list[str]]:
    """common / own, levelling off at MAX_GAIN; and notes."""
    loss = (own / common.clip(1e-30)).clip(0, 1e4)
    gains = (loss**8 + MAX_GAIN**-8) ** (-1 / 8)
    noise = np.radians(observation.depths / 60)[:, None] ** 2 * gains**2
    signal = planck_yardstick().scalar[0, : len(common)] * common**2
    too_wide = signal * (1 - gains * loss) ** 2 > _MAX_LOSS * noise
    notes, has_beam = [], [beam.fwhm or beam.table is not None for beam in observation.beams]
    for i, name in enumerate(channel_names(observation)):
        if any(has_beam) and not has_beam[i]:
            notes.append(f"{name} GHz has no `beam:`, though others do; none is modelled for it.")
        capped = 2 + np.flatnonzero(loss[i, 2 : lmax + 1] < 1 / MAX_GAIN)
        if capped.size and (capped[0] < lmax / 2 or too_wide[i, 2 : lmax + 1].any()):
            raise InputError(
                f"the beam at {name} GHz ({observation.beams[i]}) is too wide for lmax {lmax}: by "
                f"ell = {capped[0]} it passes {MAX_GAIN:g} times less than the narrowest. Lower "
                f"`lmax` to {capped[0] - 1}, or leave that channel out"
            )
        if capped.size:
            notes.append(
                f"The beam at {name} GHz leaves it no information above ell = {capped[0]}."
            )
    return gains, notes
