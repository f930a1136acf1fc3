"""The windows of a CMBlikes release: a table for each bin, with a column for each spectrum."""

from pathlib import Path

import numpy as np

from micmac.arrays import Array
from micmac.data.bandpower_arrays import same_field_pairs
from micmac.data.windows import FIELDS, Windows, d_ell_factor, windows_of
from micmac.errors import InputError
from micmac.io.cmblikes_maps import Maps
from micmac.io.dataset import Dataset
from micmac.io.numbers import read_numbers


def multipoles(dataset: Dataset) -> Array:
    lmin = dataset.whole("cl_lmin")
    return np.arange(lmin, dataset.whole("cl_lmax", least=max(lmin, 2)) + 1)


def each_multipole(ells: Array, field: Array) -> Windows:
    weights = np.diag(d_ell_factor(ells))
    return windows_of(
        ells, len(field), ((field[i], i, j, weights) for i, j in same_field_pairs(field))
    )


def window_files(dataset: Dataset, bins: Array) -> list[Path]:
    pattern = dataset.text("bin_window_files")
    try:
        return [dataset.path("bin_window_files", pattern % number) for number in bins]
    except (TypeError, ValueError):
        raise InputError(f"{dataset.source}: bin_window_files: needs one %u, for the bin") from None


def _window_weights(dataset: Dataset, bins: Array, inputs: list[str]) -> Array:
    """(n_columns, n_bins, n_ell). Multipoles that a file does not list have no weight."""
    ells, tables = multipoles(dataset), list(map(read_numbers, window_files(dataset, bins)))
    weights = np.zeros((len(inputs), len(bins), len(ells)))
    starts, ends = ([table.values[:, 0].take(i) for table in tables] for i in (0, -1))
    for number, table in enumerate(tables):
        table.require_spectra(inputs, "bin_window_in_order")
        others = {end for i, end in enumerate(ends) if i != number}
        if len(set(starts)) == len(others) == 1 and ends[number] < min(*others, ells[-1]):
            raise InputError(
                f"{table.path}: truncated: it ends at ell = {ends[number]:g}, and the other "
                f"windows at {others.pop():g}"
            )
        listed = np.intersect1d(table.values[:, 0], ells).astype(int)
        weights[:, number, listed - ells[0]] = table.rows_at(listed, "ell")[:, 1:].T
        inside = np.abs(weights[:, number]).sum(axis=1)
        if np.any(np.abs(table.values[:, 1:]).sum(axis=0) > 1.01 * inside):
            raise InputError(
                f"{table.path}: this bin lies outside the spectra: over 1% of its window is not "
                f"from cl_lmin = {ells[0]} to cl_lmax = {ells[-1]}"
            )
    return weights * d_ell_factor(ells)


def read_windows(dataset: Dataset, maps: Maps, bins: Array) -> Windows:
    """Each column takes the sky's spectrum of an input pair into the bandpower of an output."""
    inputs, where = dataset.words("bin_window_in_order"), f"{dataset.source}: bin_window_in_order"
    outputs = dataset.words("bin_window_out_order", inputs)
    if len(inputs) != len(outputs):
        raise InputError(f"{where} and bin_window_out_order differ in length")
    band_of = [dataset.text(f"bandpass[{name}]", name) for name in maps.names]
    terms = []
    for source, target, weights in zip(
        inputs, outputs, _window_weights(dataset, bins, inputs), strict=True
    ):
        given, made = maps.pair(source, where), maps.pair(target, where.replace("_in_", "_out_"))
        fields = "".join(maps.fields[i] for i in given)
        if not set(made) <= set(maps.used) or fields in ("EB", "BE") or not weights.any():
            continue
        bands = [sorted(band_of[i] for i in pair) for pair in (given, made)]
        if fields not in ("EE", "BB") or bands[0] != bands[1]:
            raise InputError(f"{where}: micmac does not model {source} leaking into {target}")
        i, j = map(maps.used.index, made)
        terms.append((FIELDS.index(fields[0]), i, j, weights))
    if not terms:
        raise InputError(f"{where}: has no window for the maps in use")
    return windows_of(multipoles(dataset), len(maps.used), terms)
