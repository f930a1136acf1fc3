"""A release in the CMBlikes format of CosmoMC and Cobaya: a .dataset file and the tables it names.

Its spectra are D_ell in uK_CMB^2, and its windows act on D_ell.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.bandpowers import BandpowerFiles
from micmac.data.band import Band
from micmac.data.bandpower_arrays import channels_of_maps, same_field_pairs
from micmac.data.bandpowers import SED_PIVOTS, Bandpowers, bandpowers_of
from micmac.data.released_band import released_band
from micmac.data.windows import FIELDS, Windows, d_ell_factor, windows_of
from micmac.errors import InputError
from micmac.io.dataset import Dataset, read_dataset
from micmac.io.numbers import Numbers, read_numbers

_FORMS = {"hl": "hamimeche_lewis", "gaussian": "gaussian", "exact": "wishart"}
_UNMODELLED = ("linear_correction_fiducial_file", "bin_window_fix_cl_file", "aberration_coeff")
_CALIBRATION = ("calibration_param", "calibration_paramname", "log_calibration_prior")
# These set up another program's nuisance parameters, or what those are held at zero in.
_NOT_NEEDED = ("nuisance_params", "name", "dataset_format", "lform_", "fpivot_", "bandpass[", "cl_")


class Maps(NamedTuple):
    """The file's maps, and those of them that are used."""

    names: list[str]
    fields: list[str]
    used: list[int]

    def pair(self, spectrum: str, where: str) -> tuple[int, int]:
        """Of `names`, for a spectrum that is written AxB. A name may hold an x itself."""
        for at in (i for i, letter in enumerate(spectrum) if letter == "x"):
            if spectrum[:at] in self.names and spectrum[at + 1 :] in self.names:
                return self.names.index(spectrum[:at]), self.names.index(spectrum[at + 1 :])
        raise InputError(f"{where}: {spectrum!r} has an unknown map; it is not in map_names")

    def places(self, spectra: Sequence[str], where: str) -> dict[tuple[int, int], int]:
        """The position in `spectra` of each pair (i <= j) of the used maps that is among them."""
        found: dict[tuple[int, int], int] = {}
        for position, spectrum in enumerate(spectra):
            if set(pair := self.pair(spectrum, where)) <= set(self.used):
                i, j = sorted(map(self.used.index, pair))
                if found.setdefault((i, j), position) != position:
                    raise InputError(f"{where}: {spectrum} is listed twice")
        return found

    def label(self, pair: Sequence[int]) -> str:
        return "x".join(self.names[self.used[i]] for i in pair)


def dataset_files(path: Path, entry: BandpowerFiles) -> list[Path]:
    """Every file that `read_cmblikes` reads, without reading the tables."""
    dataset = read_dataset(path)
    maps, form = _maps(dataset, entry.maps)[0], _form(dataset, entry)
    keys = [f"{stem}_file" for stem in _stems(dataset, form)]
    keys += ["covmat_fiducial"] * (form != "wishart")
    keys += [f"bandpass[{maps.names[i]}]" for i in maps.used]
    windows = [] if form == "wishart" else _window_files(dataset, _bins(dataset, form))
    return list(dict.fromkeys([*dataset.files, *map(dataset.path, keys), *windows]))


def read_cmblikes(path: Path, entry: BandpowerFiles) -> tuple[Bandpowers, Path]:
    """With the file's own choice of maps and bins, unchecked; and the file of its covariance."""
    dataset = read_dataset(path)
    for key in _UNMODELLED:
        if dataset.text(key, "").strip("0."):
            raise InputError(f"{path}: `{key}` asks for a correction that micmac does not model")
    (maps, notes), form = _maps(dataset, entry.maps), _form(dataset, entry)
    bins, field = _bins(dataset, form), np.array([FIELDS.index(maps.fields[i]) for i in maps.used])
    errors = _modes(dataset, field, bins) if form == "wishart" else _covariance(dataset, maps, bins)
    needed = errors["spectra"] if form == "gaussian" else same_field_pairs(field)
    tables = {stem: _table(dataset, stem, maps, bins, needed) for stem in _stems(dataset, form)}
    for stem in tables.keys() - {"cl_noise"}:
        if dataset.flag(f"{stem}_includes_noise", False):
            tables[stem] = tables[stem] - tables["cl_noise"]
    bands = [_band(dataset, maps.names[i]) for i in maps.used]
    windows = _each_multipole(bins, field) if form == "wishart" else _windows(dataset, maps, bins)
    pivots = zip(("fpivot_sync", "fpivot_dust"), SED_PIVOTS, strict=True)
    sed_pivots = tuple(dataset.number(key, usual, least=1) for key, usual in pivots)
    bandpowers = bandpowers_of(
        source=str(path),
        names=tuple(maps.names[i] for i in maps.used),
        field=field,
        **channels_of_maps(bands, field),
        power=tables["cl_hat"],
        noise=tables.get("cl_noise"),
        fiducial=tables.get("cl_fiducial"),
        windows=windows.select(np.arange(len(field)), np.arange(len(bins))),
        **errors,
        likelihood=form,
        sed_pivots=sed_pivots,
        notes=(*notes, *_unread(dataset)),
        files=tuple(dataset_files(path, entry)),
    )
    return bandpowers, path if form == "wishart" else dataset.path("covmat_fiducial")


def _unread(dataset: Dataset) -> Iterator[str]:
    if any(dataset.text(key, "") for key in _CALIBRATION):
        yield f"{dataset.source.name}: its calibration parameter is held at one."
    if unknown := [key for key in dataset.unread() if not key.startswith(_NOT_NEEDED)]:
        yield f"{dataset.source.name}: these keys are not used: {', '.join(unknown)}."


def _maps(dataset: Dataset, chosen: Sequence[str] | None) -> tuple[Maps, list[str]]:
    path = dataset.source
    if not dataset.text("map_names", ""):
        raise InputError(f"{path}: has no `map_names`, so it holds no spectra between channels")
    names, fields = dataset.words("map_names"), dataset.words("map_fields")
    if len(names) != len(fields) or len(set(names)) < len(names):
        raise InputError(f"{path}: `map_names` needs distinct names, one for each of `map_fields`")
    if unknown := [field for field in fields if field not in ("T", "E", "B", "P")]:
        raise InputError(f"{path}: map_fields: {unknown[0]!r} is none of T, E, B and P")
    in_use = dataset.words("fields_use", fields)
    own = dataset.words("maps_use", [n for n, f in zip(names, fields, strict=True) if f in in_use])
    if unknown := [name for name in chosen or own if name not in names]:
        key = "maps" if chosen else "maps_use"
        raise InputError(f"{path}: {key}: unknown map {unknown[0]!r}; there are {' '.join(names)}")
    wanted = [i for i, name in enumerate(names) if name in (chosen or own)]
    used = [i for i in wanted if fields[i] in FIELDS]
    if not used:
        raise InputError(f"{path}: none of the maps in use is of E or B")
    left = ", ".join(names[i] for i in wanted if i not in used)
    dataset.text("maps_required", "")  # the windows say which these are
    return Maps(names, fields, used), [f"Left out, as neither E nor B: {left}."] * bool(left)


def _form(dataset: Dataset, entry: BandpowerFiles) -> str:
    stated = dataset.text("like_approx", "gaussian")
    if (form := _FORMS.get(stated.lower())) is None:
        raise InputError(
            f"{dataset.source}: like_approx: {stated!r} is none of HL, gaussian, exact"
        )
    if dataset.flag("binned", True) == (form == "wishart"):
        raise InputError(f"{dataset.source}: `binned = F` goes with `like_approx = exact` alone")
    if form == "wishart" and entry.likelihood:
        raise InputError(f"{dataset.source}: has no covariance for a {entry.likelihood} likelihood")
    return entry.likelihood or form


def _stems(dataset: Dataset, form: str) -> list[str]:
    """Of the tables of spectra. A Gaussian likelihood takes the noise if it is there."""
    noisy = form != "gaussian" or dataset.flag("cl_hat_includes_noise", False)
    noise = ["cl_noise"] * (noisy or bool(dataset.text("cl_noise_file", "")))
    return ["cl_hat", *noise, *["cl_fiducial"] * (form == "hamimeche_lewis")]


def _multipoles(dataset: Dataset) -> Array:
    lmin = dataset.whole("cl_lmin")
    return np.arange(lmin, dataset.whole("cl_lmax", least=max(lmin, 2)) + 1)


def _bins(dataset: Dataset, form: str) -> Array:
    """What the first column of a table calls them: 1, 2 and so on, or multipoles if unbinned."""
    ells = _multipoles(dataset)
    low, high = (max(ells[0], 2), ells[-1]) if form == "wishart" else (1, dataset.whole("nbins"))
    first, last = dataset.whole("use_min", low), dataset.whole("use_max", high)
    if not low <= first <= last <= high:
        raise InputError(
            f"{dataset.source}: use_min and use_max ask for bins {first} to {last}, and the "
            f"spectra have bins {low} to {high}"
        )
    return np.arange(first, last + 1)


def _require_width(table: Numbers, spectra: Sequence[str], key: str) -> None:
    if table.values.shape[1] != 1 + len(spectra):
        raise InputError(
            f"{table.path}: has {table.values.shape[1]} columns, and `{key}` needs "
            f"{1 + len(spectra)}: the first, and one for each spectrum"
        )


def _table(dataset: Dataset, stem: str, maps: Maps, bins: Array, needed: Array) -> Array:
    """(n_bins, n_maps, n_maps). A spectrum that is neither listed nor `needed` is zero."""
    table, key = read_numbers(dataset.path(f"{stem}_file")), f"{stem}_order"
    if spectra := dataset.words(key, []):
        _require_width(table, spectra, key)
        if (own := table.header[-len(spectra) :]) != spectra and set(own) == set(spectra):
            raise InputError(f"{table.path}: its header and `{key}` list the spectra in two orders")
        columns = {
            pair: 1 + at for pair, at in maps.places(spectra, f"{dataset.source}: {key}").items()
        }
    else:  # its header names the columns, among which may be others, such as L_min
        header = table.header[-table.values.shape[1] :]
        first = table.values.shape[1] - len(header)
        named = {name: first + at for at, name in enumerate(header) if "x" in name[1:-1]}
        places = maps.places(list(named), str(table.path))
        columns = {pair: list(named.values())[at] for pair, at in places.items()}
    if missing := [pair for pair in map(tuple, needed) if pair not in columns]:
        raise InputError(f"{table.path}: has no column for {maps.label(missing[0])}; see `{key}`")
    rows = table.rows_at(bins, "bin")
    matrices = np.zeros((len(bins), len(maps.used), len(maps.used)))
    for (i, j), column in columns.items():
        matrices[:, i, j] = matrices[:, j, i] = rows[:, column]
    return matrices


def _covariance(dataset: Dataset, maps: Maps, bins: Array) -> dict[str, Any]:
    listed, n_bins = dataset.words("covmat_cl"), dataset.whole("nbins")
    places = maps.places(listed, f"{dataset.source}: covmat_cl")
    if not places:
        raise InputError(f"{dataset.source}: covmat_cl: has no spectrum of the maps in use")
    table, size = read_numbers(dataset.path("covmat_fiducial")), n_bins * len(listed)
    if table.values.shape != (size, size):
        raise InputError(
            f"{table.path}: the covariance has the wrong size, {len(table.values)} x "
            f"{table.values.shape[1]}: {n_bins} bins of the {len(listed)} spectra in `covmat_cl` "
            f"need {size} x {size}. It may be truncated"
        )
    rows = (len(listed) * (bins[:, None] - 1) + list(places.values())).ravel()
    covariance = dataset.number("covmat_scale", 1.0) * table.values[np.ix_(rows, rows)]
    return {"spectra": np.array(list(places)), "covariance": covariance, "modes": None}


def _modes(dataset: Dataset, field: Array, ells: Array) -> dict[str, Any]:
    """The key is misspelt in the format itself."""
    modes = dataset.number("fullsky_exact_fksy", 1.0, least=1e-6) * (2 * ells + 1)
    return {"spectra": same_field_pairs(field), "covariance": None, "modes": modes}


def _each_multipole(ells: Array, field: Array) -> Windows:
    weights = np.diag(d_ell_factor(ells))
    return windows_of(
        ells, len(field), ((field[i], i, j, weights) for i, j in same_field_pairs(field))
    )


def _window_files(dataset: Dataset, bins: Array) -> list[Path]:
    pattern = dataset.text("bin_window_files")
    try:
        return [dataset.path("bin_window_files", pattern % number) for number in bins]
    except (TypeError, ValueError):
        raise InputError(f"{dataset.source}: bin_window_files: needs one %u, for the bin") from None


def _window_weights(dataset: Dataset, bins: Array, inputs: list[str]) -> Array:
    """(n_columns, n_bins, n_ell). Multipoles that a file does not list have no weight."""
    ells, tables = _multipoles(dataset), list(map(read_numbers, _window_files(dataset, bins)))
    weights = np.zeros((len(inputs), len(bins), len(ells)))
    starts, ends = ([table.values[:, 0].take(i) for table in tables] for i in (0, -1))
    for number, table in enumerate(tables):
        _require_width(table, inputs, "bin_window_in_order")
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


def _windows(dataset: Dataset, maps: Maps, bins: Array) -> Windows:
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
    return windows_of(_multipoles(dataset), len(maps.used), terms)


def _band(dataset: Dataset, name: str) -> Band:
    """Two columns: GHz, and the response to intensity."""
    table = read_numbers(dataset.path(f"bandpass[{name}]"))
    if table.values.shape[1] != 2:
        raise InputError(f"{table.path}: a bandpass has two columns, GHz and the response")
    return released_band(name, table.values[:, 0], table.values[:, 1], str(table.path))
