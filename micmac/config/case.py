"""A simulated case: an experiment, a sky and a mask, with the settings that analyse them."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from micmac.config.analysis import MaskFile
from micmac.config.base import MAX_CHANNELS, Frequency, Name, Nside, Number, Positive, Strict, Whole
from micmac.config.settings import Method, Settings

Templates = Literal["synthetic", "pysm"]


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return value.split()
    return [value] if isinstance(value, int | float) else value


class Experiment(Strict):
    frequencies: Annotated[tuple[Frequency, ...], Field(max_length=MAX_CHANNELS)]  # GHz
    depths: tuple[Positive, ...]  # uK_CMB arcmin, in polarisation
    source: str = ""

    @model_validator(mode="after")
    def _one_depth_each(self) -> Self:
        if len(self.frequencies) != len(self.depths):
            raise ValueError(f"{len(self.frequencies)} frequencies but {len(self.depths)} depths")
        return self


class Sky(Strict):
    """PySM presets, with their spectral parameters or their scalings averaged in large pixels."""

    presets: Annotated[tuple[Name, ...], Field(min_length=1)]
    average: Literal["parameters", "scalings"] | None = None
    average_nside: Nside = 1  # 0 averages over the whole sky
    band_limit: bool = True  # cut the amplitude templates at lmax
    seed: Whole = 0  # for the presets that are drawn at random: d6, d11 and s6


class Download(Strict):
    url: Annotated[str, Field(pattern=r"^https?://")]
    file: Name
    column: str | None = None
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")] | None = None


class Mask(Strict):
    """A built-in footprint, or a file in the data folder. Either is scaled to a peak of one."""

    builtin: Literal["full", "galactic", "field"] | None = None
    source: MaskFile | None = None
    download: Download | None = None  # used when the source is not in the data folder
    widen: Annotated[Number, Field(ge=0, lt=1)] = 0.0  # the share of the sky to add at its edge
    stand_in: Name | None = None  # the mask that replaces it in the small workflow

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.builtin is None) == (self.source is None):
            raise ValueError("give either `builtin` or `source`")
        return self


class Names(Strict):
    """What the config calls a case's experiment, sky and mask."""

    experiment: str
    sky: str
    mask: str


class ForegroundSettings(Strict):
    """All that decides the foreground maps, so that cases can share them."""

    sky: Sky
    frequencies: tuple[Frequency, ...]
    nside: Nside
    lmax: Whole  # where the templates are cut; zero if they are not
    templates: Templates


class FootprintSettings(Strict):
    mask: Mask
    nside: Nside


class Case(Settings):
    """A simulation, and the settings that analyse it."""

    names: Names
    experiment: Experiment
    depth_scale: Positive = 1.0
    drop: Annotated[tuple[Frequency, ...], BeforeValidator(_as_list)] = ()
    mask: Mask
    uneven_noise: bool = False  # let the depth follow the mask's hits
    sky: Sky
    templates: Templates = "pysm"
    r: Annotated[
        Annotated[Number, Field(ge=0)] | Literal["prior"], Field(union_mode="left_to_right")
    ] = 0.0
    nside: Annotated[Nside, Field(ge=4)] = 64
    seed: Whole = 0
    beam: Annotated[Number, Field(ge=0, le=3600)] = 0.0  # FWHM, arcmin
    pixel_window: bool = False
    all_multipoles: bool = False  # simulate 2 to 3 nside - 1, not only lmin to lmax
    method: Method = "pixel"
    quick: bool = False

    @property
    def simulated_multipoles(self) -> tuple[int, int]:
        if self.all_multipoles:
            return 2, 3 * self.nside - 1
        return self.lmin, self.lmax or 2 * self.nside

    @property
    def foreground_settings(self) -> ForegroundSettings:
        return ForegroundSettings(
            sky=self.sky,
            frequencies=self.experiment.frequencies,
            nside=self.nside,
            lmax=self.simulated_multipoles[1] if self.sky.band_limit else 0,
            templates=self.templates,
        )

    @property
    def footprint_settings(self) -> FootprintSettings:
        return FootprintSettings(mask=self.mask, nside=self.nside)

    @property
    def settings(self) -> Settings:
        """Each realisation has its own chain seed."""
        changes = QUICK if self.quick else {}
        sampler = self.sampler.model_copy(update=changes | {"seed": self.sampler.seed + self.seed})
        return super().settings.model_copy(update={"sampler": sampler})

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.r == "prior" and (self.r_max is None or self.r_prior != "non_negative"):
            raise ValueError("r: prior needs a proper prior: set r_max and r_prior: non_negative")
        even_full_sky = self.mask.builtin == "full" and not self.uneven_noise
        self.require_method(self.method, even_full_sky=even_full_sky)
        return self


# What `quick: true` sets. docs/ensembles.md has its cost in accuracy.
QUICK: dict[str, Any] = {
    "chains": 1,
    "draws": 125,
    "until_converged": False,
    "warmup": 8,
    "eta_draws": 8,
    "tolerance": 0.6,
}
