"""analysis.yaml: the settings, plus the files that hold the data."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from micmac.config.base import MAX_CHANNELS, Frequency, Nside, Number, Positive, Strict, Whole
from micmac.config.settings import Settings

_FRAMES = {"g": "G", "galactic": "G", "e": "E", "ecliptic": "E"}
_FRAMES |= dict.fromkeys(["c", "q", "celestial", "equatorial", "icrs", "fk5"], "C")


def frame_letter(name: Any) -> Any:
    """G, C or E for the usual names of a frame; anything else is returned as it is."""
    return _FRAMES.get(str(name).strip().lower(), name)


def _upper(value: Any) -> Any:
    return value.upper().replace("NESTED", "NEST") if isinstance(value, str) else value


def _file_shorthand(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


Frame = Annotated[Literal["G", "C", "E"], BeforeValidator(frame_letter)]
Ordering = Annotated[Literal["RING", "NEST"], BeforeValidator(_upper)]
Convention = Annotated[Literal["COSMO", "IAU"], BeforeValidator(_upper)]
Column = Annotated[Whole | str, Field(union_mode="left_to_right")]
# A FWHM in arcmin, or the name of a transfer-function file.
Beam = Annotated[
    Annotated[Number, Field(ge=0, le=3600)] | Annotated[str, Field(strict=True)],
    Field(union_mode="left_to_right"),
]


class SkyFile(Strict):
    """A FITS file of one map. Each setting replaces what the header says."""

    file: str
    column: Column | None = None
    frame: Frame | None = None
    ordering: Ordering | None = None


class MaskFile(SkyFile):
    threshold: Annotated[Number, Field(gt=0, le=1)] = 0.5


class VarianceFile(SkyFile):
    unit: str | None = None


class MapFile(Strict):
    frequency: Frequency
    file: str
    depth: Positive | None = None  # uK_CMB arcmin
    variance: Annotated[VarianceFile, BeforeValidator(_file_shorthand)] | None = None
    unit: str | None = None
    columns: tuple[Column, Column] | None = None
    frame: Frame | None = None
    ordering: Ordering | None = None
    convention: Convention | None = None
    beam: Beam | None = None


class SpectraFiles(Strict):
    file: str
    tensor: str | None = None  # CAMB's tensor output, to go with its lensed scalar output
    tensor_r: Positive | None = None


class MapList(Strict):
    maps: Annotated[tuple[MapFile, ...], Field(min_length=1, max_length=MAX_CHANNELS)]


class Analysis(Settings, MapList):
    mask: Annotated[MaskFile, BeforeValidator(_file_shorthand)] | None = None
    hits: Annotated[SkyFile, BeforeValidator(_file_shorthand)] | None = None
    spectra: Annotated[SpectraFiles, BeforeValidator(_file_shorthand)] | None = None
    nside: Annotated[Nside, Field(ge=1)] | None = None
    beam: Beam | None = None
    pixel_window: bool | None = None
    # For files whose header does not say.
    unit: str | None = None
    frame: Frame | None = None
    ordering: Ordering | None = None
    convention: Convention | None = None
    labels: dict[str, str] = Field(default_factory=dict)

    @property
    def files(self) -> list[str]:
        """Every file that the analysis reads, as written."""
        entries = [*self.maps, *(m.variance for m in self.maps), self.mask, self.hits, self.spectra]
        names: list[Any] = [entry.file for entry in entries if entry]
        names += [self.beam, *(m.beam for m in self.maps), self.spectra and self.spectra.tensor]
        names += [*self.label_files, *self.extra_spectra.values()]
        return list(dict.fromkeys(name for name in names if isinstance(name, str)))
