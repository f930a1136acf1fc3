"""`micmac check`: what was understood of the input."""

from typing import Any

import numpy as np
import pandas as pd

from micmac.config.analysis import FRAME_NAMES
from micmac.data.bandpowers import flat_response
from micmac.data.multipoles import multipole_ranges
from micmac.data.observation import channel_names, describe_channels
from micmac.data.planck import planck_yardstick
from micmac.data.windows import d_ell_factor
from micmac.pipeline.checkpoints import fingerprint
from micmac.problem.bandpowers import AnyProblem, BandpowerProblem
from micmac.problem.maps import Problem

_SHOWN_MULTIPOLES = 5


def describe_input(problem: AnyProblem) -> str:
    lines = _of_maps(problem) if isinstance(problem, Problem) else _of_bandpowers(problem)
    return "\n".join([*problem.notes, *lines, f"fingerprint: {fingerprint(problem)}"])


def _of_bandpowers(problem: BandpowerProblem) -> list[str]:
    bandpowers, ells, ell = (
        problem.bandpowers,
        problem.bandpowers.windows.ells,
        problem.bandpowers.ell,
    )
    centres = problem.bands.weights @ problem.bands.nodes
    columns = {
        "map": bandpowers.names,
        "field": list(bandpowers.fields),
        "GHz": bandpowers.frequencies,
    }
    columns["band centre"] = centres[bandpowers.channel]
    if bandpowers.noise is not None:
        noise = np.diagonal(bandpowers.noise / flat_response(bandpowers), axis1=1, axis2=2)
        depths = np.degrees(np.sqrt(noise.clip(0) / d_ell_factor(ell)[:, None])) * 60
        columns["uK arcmin"] = depths.min(axis=0)
    pivots = ", ".join(f"{pivot:g}" for pivot in problem.frequencies[problem.form.pivots])
    return [
        pd.DataFrame(columns).to_string(index=False, float_format="{:.4g}".format),
        f"{len(ell)} bins, centred at ell = {', '.join(f'{centre:.0f}' for centre in ell)}",
        f"their windows reach from ell = {ells[0]} to {ells[-1]}",
        f"likelihood: {bandpowers.likelihood}, on {len(bandpowers.spectra)} spectra",
        f"method: {problem.settings.method}, with pivots at {pivots} GHz",
    ]


def _of_maps(problem: Problem) -> list[str]:
    observation, harmonics = problem.observation, problem.spectrum.harmonics
    lmin, lmax = multipole_ranges(observation.nside, problem.settings)[0]
    table = pd.DataFrame(describe_channels(observation)).rename(
        columns={"frequency": "GHz", "depth": "uK arcmin"}
    )
    frame = FRAME_NAMES.get(observation.frame or "", "not stated")
    return [
        f"channels: {', '.join(channel_names(observation))} GHz",
        table.to_string(index=False, float_format="{:.4g}".format),
        f"nside {observation.nside}, sky fraction {observation.mask.mean():.3f}",
        f"frame: {frame}",
        f"multipoles modelled: {harmonics.lmin} to {harmonics.lmax}",
        f"multipoles that inform the amplitudes: {lmin} to {lmax}",
        "C_ell in uK^2 (and over Planck 2018's), and the beam times any pixel window:",
        _spectra(problem).to_string(index=False),
    ]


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
