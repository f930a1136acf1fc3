"""Patches: maps of integer labels, one for each free element, negative where unobserved."""

from collections.abc import Callable

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.config.settings import Settings
from micmac.errors import InputError
from micmac.model.mixing import MixingForm, channels_at, column_of

MIN_PIXELS = 8  # in a patch


def healpix_patches(patch_nside: int, nside: int) -> Array:
    """The RING number at `patch_nside` of each pixel; all zero for a `patch_nside` of 0."""
    if patch_nside > nside:
        raise InputError(f"patches: nside {patch_nside} is finer than the maps' nside {nside}")
    pixels = np.arange(hp.nside2npix(nside))
    if patch_nside == 0:
        return np.zeros_like(pixels)
    return hp.nest2ring(patch_nside, hp.ring2nest(nside, pixels) // (nside // patch_nside) ** 2)


def patch_choices(frequencies: Array, form: MixingForm, settings: Settings) -> list[int | str]:
    """What each free element is told to use. A later `element_patches` rule wins."""
    choices = np.full(len(form.rows), settings.patches or 0, dtype=object)
    for rule in settings.element_patches:
        chosen = np.ones(len(choices), bool)
        if rule.pivot is not None:
            column = column_of(frequencies, form.pivots, rule.pivot, "element_patches")
            chosen &= form.columns == column
        if rule.frequency is not None:
            channels = channels_at(frequencies, rule.frequency, "element_patches")
            chosen &= np.isin(form.rows, channels)
        if not chosen.any():
            raise InputError(f"element_patches: no free element at {rule.frequency} GHz")
        choices[chosen] = rule.patches
    return list(choices)


def join_weak_patches(
    labels: Array, fault: Callable[[Array], str | None]
) -> tuple[Array, list[tuple[int, int, str]]]:
    """Join each patch whose pixels have a `fault` to its nearest, smallest first.

    Returns the new labels, and (patch, the patch it joined, fault) for each join.
    """
    labels = labels.copy()
    vectors = np.transpose(hp.pix2vec(hp.npix2nside(labels.size), np.arange(labels.size)))
    members = {int(p): np.flatnonzero(labels == p) for p in np.unique(labels[labels >= 0])}
    faults = {patch: fault(pixels) for patch, pixels in members.items()}
    joins = []
    while len(members) > 1 and any(faults.values()):
        patch = min((p for p in members if faults[p]), key=lambda p: len(members[p]))
        pixels, reason = members.pop(patch), faults.pop(patch)
        closeness = vectors @ vectors[pixels].mean(axis=0)
        host = int(labels[np.argmax(np.where((labels >= 0) & (labels != patch), closeness, -2))])
        labels[pixels] = host
        members[host] = np.concatenate([members[host], pixels])
        faults[host] = fault(members[host])
        joins.append((patch, host, str(reason)))
    return labels, joins
