"""A run on its maps' bandpowers, and its robustness report, through Snakemake."""

import pandas as pd
import pytest
from projects import new_project, planned_rules, snakemake

import micmac

CASE = {"experiment": "so_sat", "templates": "synthetic", "nside": 16, "r": 0.01}
CONFIG = {"download": False, "runs": {"mine": CASE | {"method": "bandpowers", "quick": True}}}


@pytest.mark.slow
def test_neither_needs_the_pixel_methods_rules(tmp_path):
    planned = planned_rules(new_project(tmp_path, CONFIG), "run_mine robustness_mine", CONFIG)
    assert planned["simulate_maps"] == planned["infer_posterior"] == 1
    assert planned["report_robustness"] == 1
    assert not {"fit_parametric", "find_harmonic_maximum"} & planned.keys()


@pytest.mark.validation
def test_the_targets_give_the_librarys_numbers(tmp_path):
    snakemake(new_project(tmp_path, CONFIG), "run_mine", "robustness_mine", "--cores", "2")
    results = tmp_path / "results"
    r = micmac.load_result(results / "runs/mine/bandpowers").summary["r"]
    report = micmac.robustness(results / "runs/mine/maps/analysis.yaml", progress=False)
    table = pd.read_csv(results / "robustness/mine/robustness.csv")
    assert table.pte.tolist() == pytest.approx(report.table.pte.tolist())
    assert abs(r["mean"] - report.summary["baseline"]["r"]) < r["sd"]
    assert planned_rules(tmp_path, "run_mine robustness_mine", CONFIG) == {}
