"""Map units, in their usual spellings."""

import re
from typing import NamedTuple

from micmac.model.seds import megajansky_to_uk_cmb, rj_to_cmb

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "mu": 1e-6, "micro": 1e-6, "n": 1e-9}
_KINDS = {
    "cmb": r"t?cmb|thermo(dynamic)?(temperature)?|td|th",
    "rj": r"t?rj|rayleighjeans|ant(enna)?|b",
}
_JANSKY = {"": 1e-6, "k": 1e-3, "m": 1.0, "mega": 1.0}
KNOWN_UNITS = "K_CMB, mK_CMB, uK_CMB, K_RJ, mK_RJ, uK_RJ or MJy/sr"


class Unit(NamedTuple):
    scale: float  # to K, or to MJy/sr
    kind: str  # "cmb", "rj", "flux", or "" for a kelvin that does not say

    def to_uk_cmb(self, frequency: float) -> float:
        if self.kind == "flux":
            return self.scale * megajansky_to_uk_cmb(frequency)
        return 1e6 * self.scale * (float(rj_to_cmb(frequency)) if self.kind == "rj" else 1.0)


def is_blank(text: str | None) -> bool:
    return (text or "").strip().lower() in {"", "unknown", "none", "n/a", "na", "-", "?"}


def parse_unit(text: str, *, squared: bool = False) -> Unit | None:
    """The unit, or with `squared` its square root; None if it is not understood."""
    plain = re.sub("[\u00b5\u03bc]", "u", text).lower().replace("mathrm", "").replace("\\rm", "")
    plain = re.sub(r"[^a-z0-9]", "", plain)
    if squared:
        plain = plain.replace("2", "")
    if flux := re.fullmatch(r"(|k|m|mega)(?:jy|jansky)(?:per)?(?:sr|ster|steradian)1?", plain):
        return Unit(1e-9 if text.strip("( ").startswith("mJy") else _JANSKY[flux[1]], "flux")
    kelvin = re.fullmatch(rf"({'|'.join(_PREFIXES)})(?:kelvin|k)(.*)", plain)
    if not kelvin:
        return None
    kind = next((name for name, form in _KINDS.items() if re.fullmatch(form, kelvin[2])), "")
    return Unit(_PREFIXES[kelvin[1]], kind) if kind or not kelvin[2] else None
