"""Each format_N.zip holds the input, result and checkpoints of a run in a released format."""

import json
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from skies import edit

import micmac
from micmac.io.storage import FORMAT_VERSION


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
