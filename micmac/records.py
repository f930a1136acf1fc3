"""The shapes of what is stored as JSON. docs/outputs.md describes each key."""

from typing import Any, NotRequired, TypedDict

from micmac.arrays import Array

Json = dict[str, Any]  # settings as a validated model dumps them, or a method's own details


class Maker(TypedDict):
    versions: dict[str, str]
    revisions: dict[str, int]


class ChannelRecord(TypedDict):
    frequency: float  # GHz
    file: str
    columns: str
    unit: str
    convention: str
    noise: str
    nside: int  # as delivered
    depth: float  # uK_CMB arcmin, in the deepest observed pixel
    noise_spectrum: str
    beam: str
    bandpass: str


class InputRecord(TypedDict):
    config: Json
    inputs: dict[str, str]  # each file's SHA-256


class MixingRecord(TypedDict):
    ess_min: float | None
    rhat_max: float | None
    channels: list[float]
    pivots: list[float]
    patches: list[Any]
    mean: list[list[list[float]]]  # [region][free channel][pivot]
    sd: list[list[list[float]]]


class FitRecord(TypedDict):
    good: bool
    chi2_per_dof: float
    dof: float
    sigma: float
    patches: list[dict[str, float]]
    channels: list[float]
    cmb: dict[str, float]
    e_modes: dict[str, float]
    by_multipole: NotRequired[dict[str, list[Any]]]


class BandpowerFitRecord(TypedDict):
    good: bool
    chi2: float
    dof: float
    chi2_per_dof: float
    residual_chi2: float
    pte: float


class CrossSpectraRecord(TypedDict):
    likelihood: str
    maps: list[str]
    fields: str
    frequencies: list[float]
    ell: list[float]
    pairs: list[list[int]]  # of maps
    measured: list[list[float]]  # [pair][bin] D_ell in uK^2, as are the next two
    sd: list[list[float]]
    model: list[list[float]]  # empty before there is a fit


class CmbBandpowerRecord(TypedDict):
    spectrum: list[str]  # EE or BB
    ell: list[float]
    mean: list[float]  # D_ell in uK^2, as are the next four
    sd: list[float]
    fit: list[float]
    lensing: list[float]
    tensor: list[float]  # at r = 1
    r: dict[str, float] | None  # from these bandpowers alone


class StartRecord(TypedDict):
    fitter: str
    spectral_parameters: list[list[float]]  # [region][beta_d, T_d, beta_s]
    mixing: list[list[list[float]]] | None  # what those give, indexed as `MixingRecord.mean`


class ScatterRecord(TypedDict):
    beta_rms: dict[str, dict[str, float]]  # by foreground
    residual_as_r: dict[str, float]
    residual_bb: dict[str, list[float]]  # C_ell in uK^2, without the beam
    parameters: dict[str, dict[str, float]]
    ess_min: float
    rhat_max: float
    fields: list[str]
    vectors: list[list[float]]  # [field][channel] uK_CMB
    other_prior: NotRequired[Json]


class ExpectedFitRecord(TypedDict):
    good: bool
    chi2: float
    dof: float
    chi2_per_dof: float
    pte: float
    chance_of_poor_fit: float


class BudgetRecord(TypedDict):
    """A value for each bin of the cleaned map's B modes."""

    ell: list[float]
    noise: list[float]  # C_ell in uK^2 without the beam, as are the next five
    lensing: list[float]
    systematic: list[float]
    statistical: list[float]
    modelled: list[float]
    tensor: list[float]  # at r = 1
    modes: list[float]
    information: list[float]  # the bin's share of the Fisher information on r


class ForecastRecord(TypedDict):
    r_true: float
    bias: float
    sigma: float
    limit_95: float
    fit: ExpectedFitRecord
    budget: BudgetRecord
    posterior: dict[str, list[float]]  # `r`, and its `density`
    sed_scatter: NotRequired[Json]
    calibration: NotRequired[Json]


class Summary(InputRecord):
    """Release 0.1.0 wrote none of `channels`, `start`, `revisions` and `draws_made_by`."""

    r: dict[str, float]  # None if r is not sampled
    amplitudes: NotRequired[dict[str, dict[str, float]]]
    bands: NotRequired[list[Json]]
    band_covariance: NotRequired[list[list[float]]]  # uK^4
    band_windows: NotRequired[list[list[float]]]  # [band][ell from 0]: from C_ell to D_ell
    mixing: MixingRecord
    sed_scatter: NotRequired[ScatterRecord]
    angles: NotRequired[dict[str, list[float]]]  # degrees
    gains: NotRequired[dict[str, list[float]]]
    noise_levels: NotRequired[dict[str, list[float]]]
    foreground_spectra: NotRequired[Json]  # whenever the result has a cleaning
    sampler: dict[str, float]
    converged: bool
    warnings: list[str]
    notes: list[str]
    fit: Json  # a FitRecord, a BandpowerFitRecord or an ExpectedFitRecord
    cmb_noise_uk_arcmin: NotRequired[float]  # these two for maps, and the next two for bandpowers
    sky_fraction: NotRequired[float]
    cross_spectra: NotRequired[CrossSpectraRecord]
    cmb_bandpowers: NotRequired[CmbBandpowerRecord]
    method: str
    parametric: NotRequired[Json]
    bandpowers: NotRequired[Json]
    forecast: NotRequired[ForecastRecord]
    frame: str | None
    labels: dict[str, str]
    channels: NotRequired[list[ChannelRecord]]
    start: NotRequired[StartRecord]
    preparation: NotRequired[Json]
    format_version: int
    fingerprint: str
    versions: dict[str, str]
    revisions: NotRequired[dict[str, int]]
    draws_made_by: NotRequired[list[Maker]]


Draws = dict[str, Array]  # each with draws along the first axis
