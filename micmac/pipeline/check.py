"""`micmac check`: what was understood of the input."""

from typing import Any

import numpy as np
import pandas as pd

from micmac.config.analysis import FRAME_NAMES
from micmac.data.observation import channel_names, describe_channels
from micmac.model.problem import Problem
from micmac.pipeline.checkpoints import fingerprint
from micmac.sky.cmb import multipole_ranges
from micmac.sky.planck import planck_yardstick

_SHOWN_MULTIPOLES = 5


def describe_input(
    problem: Problem,
) -> str:
    observation, harmonics = problem.observation, problem.spectrum.harmonics
    lmin, lmax = multipole_ranges(observation.nside, problem.settings)[0]
    table = pd.DataFrame(describe_channels(observation)).rename(
        columns={"frequency": "GHz", "depth": "uK arcmin"}
    )
    frame = FRAME_NAMES.get(observation.frame or "", "not stated")
    return "\n".join(
        [
            *problem.notes,
            f"channels: {', '.join(channel_names(observation))} GHz",
            table.to_string(index=False, float_format="{:.4g}".format),
            f"nside {observation.nside}, sky fraction {observation.mask.mean():.3f}",
            f"frame: {frame}",
            f"multipoles modelled: {harmonics.lmin} to {harmonics.lmax}",
            f"multipoles that inform the amplitudes: {lmin} to {lmax}",
            "C_ell in uK^2 (and over Planck 2018's), and the beam times any pixel window:",
            _spectra(problem).to_string(index=False),
            f"fingerprint: {fingerprint(problem)}",
        ]
    )


def _spectra(problem: Problem) -> pd.DataFrame:
    harmonics, theory, planck = problem.spectrum.harmonics, problem.theory, planck_yardstick()
    ell = np.unique(
        np.geomspace(harmonics.lmin, harmonics.lmax, _SHOWN_MULTIPOLES).round().astype(int)
    )
    columns: dict[str, Any] = {"ell": ell}
    for part in "scalar", "tensor":
        for name, ours, theirs in zip(
            ("EE", "BB"), getattr(theory, part), getattr(planck, part), strict=True
        ):
            columns[f"{part} {name}"] = [f"{ours[i]:.3e} ({ours[i] / theirs[i]:.2f})" for i in ell]
    for name, template in theory.extra.items():
        columns[f"{name} EE, BB"] = [f"{ee:.3e}, {bb:.3e}" for ee, bb in template.T[ell]]
    columns["beam"] = [f"{value:.4f}" for value in problem.transfer[ell]]
    return pd.DataFrame(columns)
