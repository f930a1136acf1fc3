"""analysis.yaml: the settings, plus the files that hold the data."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from micmac.config.base import MAX_CHANNELS, Frequency, Nside, Number, Positive, Strict, Whole
from micmac.config.settings import Method, Settings

_FRAMES = (
    dict.fromkeys(["g", "gal", "galactic"], "G")
    | dict.fromkeys(["e", "ecl", "ecliptic"], "E")
    | dict.fromkeys(["c", "q", "eq", "equ", "equatorial", "cel", "celestial"], "C")
    | dict.fromkeys(["icrs", "fk5", "j2000"], "C")
)
FRAME_NAMES = {"G": "galactic", "C": "equatorial", "E": "ecliptic"}
_ARCMIN = {
    r"arc[ -]?min(ute)?s?|amin|'|\u2032": 1,
    r"deg(ree)?s?|\u00b0": 60,
    "arc[ -]?sec": 1 / 60,
}


def frame_letter(name: Any) -> Any:
    """G, C or E for the usual names of a frame; anything else is returned as it is."""
    return _FRAMES.get(str(name).strip().lower(), name)


def _upper(value: Any) -> Any:
    return value.upper().replace("NESTED", "NEST") if isinstance(value, str) else value


def _file_shorthand(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _in_arcmin(value: Any) -> Any:
    """A width with its unit, such as "0.5 deg", as a number; anything else as it is."""
    for unit, factor in _ARCMIN.items():
        if width := re.fullmatch(rf"\s*(\d*\.?\d+)\s*({unit})\s*", str(value), re.IGNORECASE):
            return float(width[1]) * factor
    return value


Frame = Annotated[Literal["G", "C", "E"], BeforeValidator(frame_letter)]
Ordering = Annotated[Literal["RING", "NEST"], BeforeValidator(_upper)]
Convention = Annotated[Literal["COSMO", "IAU"], BeforeValidator(_upper)]
Column = Annotated[Whole | str, Field(union_mode="left_to_right")]
NoiseKind = Literal["variance", "rms", "inverse_variance", "hits"]


class FitsFile(Strict):
    file: str
    extension: Column | None = None  # the table's name, or its position counting from one


class BeamFile(FitsFile):
    column: Column | None = None
    normalise: bool | None = None  # whether to scale it to one at the dipole


# A FWHM in arcmin, or a transfer-function file.
BeamSetting = Annotated[
    Annotated[Number, Field(ge=0, le=3600)] | Annotated[str, Field(strict=True)] | BeamFile,
    Field(union_mode="left_to_right"),
    BeforeValidator(_in_arcmin),
]


class SkyFile(FitsFile):
    """A FITS file of one map. Each setting replaces what the header says."""

    column: Column | None = None
    frame: Frame | None = None
    ordering: Ordering | None = None


class MaskFile(SkyFile):
    threshold: Annotated[Number, Field(gt=0, le=1)] = 0.5


class VarianceFile(SkyFile):
    unit: str | None = None
    kind: NoiseKind | None = None
    sigma0: Positive | None = None  # the rms of one hit, in the map's unit


class ChannelSettings(Strict):
    frequency: Frequency | None = None
    depth: Positive | None = None  # uK_CMB arcmin
    beam: BeamSetting | None = None


class MapFile(FitsFile, ChannelSettings):
    frequency: Frequency
    variance: Annotated[VarianceFile, BeforeValidator(_file_shorthand)] | None = None
    unit: str | None = None
    columns: tuple[Column, Column] | None = None
    frame: Frame | None = None
    ordering: Ordering | None = None
    convention: Convention | None = None


class SpectraFiles(Strict):
    file: str
    tensor: str | None = None  # CAMB's tensor output, to go with its lensed scalar output
    tensor_r: Positive | None = None
    trust: bool = False  # take spectra that are far from Planck 2018's as they are


class MapList(Strict):
    maps: Annotated[tuple[MapFile, ...], Field(min_length=1, max_length=MAX_CHANNELS)]


class MapConventions(Strict):
    pixel_window: bool | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    # For files, these hold where a header does not say.
    frame: Frame | None = None
    ordering: Ordering | None = None
    convention: Convention | None = None


class AnalysisSettings(Settings):
    """The keys of analysis.yaml that do not describe the maps."""

    spectra: Annotated[SpectraFiles, BeforeValidator(_file_shorthand)] | None = None
    nside: Annotated[Nside, Field(ge=1)] | None = None
    method: Method = "pixel"

    @property
    def setting_files(self) -> list[str]:
        spectra = (self.spectra.file, self.spectra.tensor) if self.spectra else ()
        return [*filter(None, spectra), *super().setting_files]


class Analysis(MapConventions, AnalysisSettings, MapList):
    mask: Annotated[MaskFile, BeforeValidator(_file_shorthand)] | None = None
    hits: Annotated[SkyFile, BeforeValidator(_file_shorthand)] | None = None
    beam: BeamSetting | None = None
    unit: str | None = None

    @property
    def files(self) -> list[str]:
        """Every file that the analysis reads, as written."""
        entries: list[Any] = [*self.maps, *(m.variance for m in self.maps), self.mask, self.hits]
        entries += [self.beam, *(m.beam for m in self.maps), *self.setting_files]
        names = (getattr(entry, "file", entry) for entry in entries)
        return list(dict.fromkeys(name for name in names if isinstance(name, str)))
