"""A Cobaya likelihood of a result's cleaned CMB bandpowers. Nothing else imports Cobaya.

likelihood:
  micmac.cobaya.CleanedBandpowers:
    result: out
"""

from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from micmac.data.windows import FIELDS
from micmac.errors import InputError
from micmac.io.cmb_sacc import read_cmb_bandpowers
from micmac.io.result_folder import CMB_BANDPOWERS
from micmac.io.text import locate
from micmac.likelihood.bandpower.cleaned import cleaned_action

__all__ = ["CleanedBandpowers"]

_SPECTRA = [2 * letter.lower() for letter in FIELDS]
_LENSING_LMAX = 2000  # the theory has to go this far for its lensing B modes to be right


class CleanedBandpowers(Likelihood):
    """The foregrounds are already marginalised, so it has no parameters of its own.

    Its one option, `result`, is the folder of a result on bandpowers, or that folder's SACC file.
    """

    type = "CMB"
    result: str | None = None

    def initialize(self) -> None:
        if self.result is None:
            raise InputError("CleanedBandpowers: set `result` to the folder of a micmac result")
        path: Path = locate(self.result)
        self._cmb = read_cmb_bandpowers(path / CMB_BANDPOWERS if path.is_dir() else path)

    def get_requirements(self) -> dict[str, Any]:
        return {"Cl": dict.fromkeys(_SPECTRA, max(int(self._cmb.ells[-1]), _LENSING_LMAX))}

    def logp(self, **parameters: Any) -> float:
        spectra = self.provider.get_Cl(ell_factor=False, units="FIRASmuK2")
        theory = self._cmb.of_theory(np.array([spectra[name] for name in _SPECTRA]))
        return -float(cleaned_action(self._cmb, theory)) / 2
