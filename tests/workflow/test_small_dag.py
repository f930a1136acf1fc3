"""The paper's whole DAG, small and offline, in a project folder of its own."""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr
from projects import new_project, planned_rules, snakemake

import micmac

pytestmark = pytest.mark.validation
SMALL = {"small": True, "download": False}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = new_project(tmp_path_factory.mktemp("paper"), SMALL)
    snakemake(folder, "paper", "--cores", "2")
    return folder


def test_every_figure_and_claim_is_made_and_labelled(project):
    results = project / "results/small"
    for number in range(2, 18):
        for suffix, magic in ("png", b"\x89PNG"), ("pdf", b"%PDF"):
            assert (results / f"figures/{number:02d}.{suffix}").read_bytes().startswith(magic)
    assert len(list(results.glob("runs/*/pixel/chains.nc"))) == 12
    table = pd.read_csv(results / "validation.csv")
    assert table.templates.str.startswith("synthetic").all()
    assert table[table.run == "satellite_d7"].templates.str.contains("stand-in").all()
    assert set(table.verdict) == {"not converged"}  # fifty draws a chain cannot be enough
    parametric = json.loads((results / "runs/satellite_full/parametric/summary.json").read_text())
    assert parametric["parametric"]["fitter"] in ("built-in", "fgbuster")
    assert b"templates: synthetic" in (results / "runs/satellite_cut/pixel/cmb.fits").read_bytes()


def test_a_second_run_does_nothing(project):
    assert planned_rules(project, "paper", SMALL) == {}


def test_changing_lmax_reruns_the_chains(project):
    assert (
        planned_rules(project, "paper", SMALL | {"defaults": {"lmax": 96}})["infer_posterior"] == 18
    )


def test_a_plot_setting_reruns_only_plots(project):
    assert planned_rules(project, "paper", SMALL | {"plots": {"dpi": 50}}) == {
        "plot_figure": 16,
        "paper": 1,
    }


def test_a_new_experiment_reruns_nothing(project):
    experiment = {"frequencies": [30, 90, 150, 220], "depths": [9, 3, 3, 9]}
    changes = {"experiments": {"mine": experiment}, "runs": {"mine": {"experiment": "mine"}}}
    assert planned_rules(project, "paper", SMALL | changes) == {}


def test_one_core_and_two_give_the_same_numbers(project, tmp_path):
    """The first run had one process for both chains; this has one each, from nothing."""
    other = new_project(tmp_path, SMALL | {"threads": 2})
    snakemake(other, "run_d1s1_patches", "--cores", "2")
    ours, theirs = (
        micmac.load_result(p / "results/small/runs/d1s1_patches/pixel") for p in (project, other)
    )
    xr.testing.assert_equal(ours.chains, theirs.chains)
    assert (other / "results/small/runs/d1s1_patches/pixel/plots/residuals.png").exists()


def test_the_report_has_captions(project):
    snakemake(project, "paper", "--report", "report.html")
    assert "fitted with one mixing" in (project / "report.html").read_text()


def test_a_simulation_is_ordinary_input(project, tmp_path):
    run = project / "results/small/runs/ground_cut_r01"
    shutil.copytree(run / "maps", tmp_path / "maps")
    result = micmac.run(tmp_path / "maps/analysis.yaml", tmp_path / "out", cores=1, plots=False)
    xr.testing.assert_equal(result.chains, micmac.load_result(run / "pixel").chains)
