"""Each format_N.zip holds the input, result and checkpoints of a run in a released format.

format_1_stack.zip is of a run with 1/f noise and SED scatter, and holds its filtered maps too.
"""

import json
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from skies import edit

import micmac
from micmac.inference.start import fit_whole_sky
from micmac.io.analysis_file import load_problem
from micmac.io.storage import FORMAT_VERSION
from micmac.pipeline.checkpoints import fingerprints
from micmac.pipeline.sampling import run_chains
from micmac.pipeline.starting import start_from
from micmac.problem.maps import with_fixed_noise


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"format_{request.param}.zip"), tmp_path)
    return tmp_path


def test_a_stored_result_opens_whole(stored):
    written = json.loads((stored / "out/summary.json").read_text())
    result = micmac.load_result(stored / "out")
    assert result.summary["mixing"] == written["mixing"]
    assert result.posterior["r"].mean() == pytest.approx(written["r"]["mean"])
    assert result.posterior["mixing"].shape == (2, 25, 8)
    maps = hp.read_map(stored / "out/cmb.fits", (0, 1))
    np.testing.assert_array_equal(result.maps["cmb"], np.where(maps == hp.UNSEEN, np.nan, maps))


def test_stored_checkpoints_are_extended_and_not_made_again(stored):
    before = micmac.load_result(stored / "out").posterior["r"]
    written = {path: path.stat().st_mtime_ns for path in stored.glob("out/checkpoints/*/*")}
    analysis = edit(stored / "in/analysis.yaml", sampler={"draws": 50, "warmup": 3})
    after = micmac.run(analysis, stored / "out", cores=1, plots=False).posterior["r"]
    assert after.shape == (2, 50)
    np.testing.assert_array_equal(after[:, :25], before)
    assert len(written) == 4
    assert written == {path: path.stat().st_mtime_ns for path in written}


@pytest.fixture
def stack(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format_1_stack.zip"), tmp_path)
    return tmp_path


def test_a_stored_stack_opens_whole(stack):
    written = json.loads((stack / "out/summary.json").read_text())
    result = micmac.load_result(stack / "out")
    assert result.summary["sed_scatter"] == written["sed_scatter"]
    slope = result.posterior["sed_scatter"].sel(scatter_parameter="dust_slope").mean()
    assert slope == pytest.approx(written["sed_scatter"]["parameters"]["dust_slope"]["mean"])
    assert result.maps["sed_scatter"].shape == (2 * len(written["sed_scatter"]["fields"]), 192)


def test_a_stored_stack_goes_on_with_the_posterior_that_it_began_with(stack, monkeypatch):
    """A new run would have other noise from the filter, other vectors, and another fiducial."""
    analysis = edit(stack / "in/analysis.yaml", sampler={"chains": 1, "draws": 50, "warmup": 3})
    problem, (folder,) = load_problem(analysis)[0], stack.glob("out/checkpoints/*")
    began, maps = with_fixed_noise(problem), np.load(stack / "filtered.npy")
    if elsewhere := not np.array_equal(began.observation.maps, maps):  # another processor's digits
        folder = folder.rename(folder.with_name(f"pixel-{fingerprints(began)[-1]}"))
    before, samplers = micmac.load_result(stack / "out").posterior, []

    def watched(sampler, *others):
        samplers.append(sampler)
        return run_chains(sampler, *others)

    monkeypatch.setattr("micmac.pipeline.methods.run_chains", watched)
    result = micmac.run(analysis, stack / "out", cores=1, plots=False, overwrite=elsewhere)
    assert result.posterior.isel(draw=slice(25)).equals(before)
    assert result.chains["sample_stats"]["scatter_acceptance"][0, 25:].mean() > 0.5
    posterior, seen = samplers[0].posterior, began.observation.mask
    np.testing.assert_allclose(posterior.cells.maps[..., seen], maps[..., seen], atol=1e-9)
    assert not np.allclose(problem.observation.maps[..., seen], maps[..., seen], atol=1e-3)
    start, reference = (np.load(folder / f"{name}.npz") for name in ("start", "reference"))
    np.testing.assert_array_equal(posterior.scatter.vectors, start["scatter_vectors"])
    np.testing.assert_array_equal(posterior.scatter.fiducial, reference["scatter"])
    kept = start_from(problem, fit_whole_sky(problem), stack / "out")  # as the workflow's rule does
    np.testing.assert_array_equal(kept.scatter_vectors, start["scatter_vectors"])
