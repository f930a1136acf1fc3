"""Installed outside the checkout, from a wheel and from a git URL."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from projects import ENVIRONMENT, configure, readme_example, snakemake
from skies import edit

ROOT = Path(__file__).parents[2]


def pip(*arguments):
    offline = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", "pip", *arguments, *offline], check=True)


def installed(origin, tmp_path):
    """The environment that has it, and a function that runs a command there."""
    if origin == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    source = next(tmp_path.glob("*.whl")) if origin == "wheel" else f"git+{ROOT.as_uri()}"
    pip("install", source, "--target", tmp_path / "site")
    environment = ENVIRONMENT | {"PYTHONPATH": str(tmp_path / "site")}

    def call(*arguments):
        options = {"cwd": tmp_path, "env": environment, "check": True, "text": True}
        return subprocess.run(arguments, stdout=subprocess.PIPE, **options).stdout

    assert call(sys.executable, "-c", "import micmac; print(micmac.__file__)").startswith(
        str(tmp_path)
    )
    assert (tmp_path / "site/micmac/py.typed").exists()
    return environment, call


@pytest.mark.validation
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_readmes_examples_run(origin, tmp_path):
    call = installed(origin, tmp_path)[1]
    assert "95% limit" in call(sys.executable, "-c", readme_example("micmac.forecast"))
    assert "converged: yes" in call(sys.executable, "-c", readme_example("result.save"))
    assert (tmp_path / "out/plots/posterior.png").exists()
    assert "best fit: r" in call(sys.executable, "-c", readme_example("micmac.Bandpowers("))


@pytest.mark.parametrize(
    "origin",
    [
        pytest.param("wheel", marks=pytest.mark.slow),
        pytest.param("git", marks=pytest.mark.validation),
    ],
)
def test_the_command_and_the_workflow_run(origin, tmp_path, analysis):
    environment, call = installed(origin, tmp_path)
    command = tmp_path / "site/bin/micmac"
    assert "r = " in call(command, "run", analysis, "--out", "own", "--cores", "1")
    assert "95% limit" in call(
        command, "forecast", "so_sat", "--templates=synthetic", "--nside=8", "model=paper"
    )
    call(command, "init", "project")
    configure(tmp_path / "project", {"analyses": {"own": str(edit(analysis, bands=5))}})
    snakemake(tmp_path / "project", "analysis_own", "--cores", "1", environment=environment)
    summary = json.loads((tmp_path / "project/results/analyses/own/summary.json").read_text())
    assert len(summary["bands"]) == 9
