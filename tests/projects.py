"""Running Snakemake in a project folder."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import yaml

from micmac.scaffold import start_project

SNAKEMAKE = [sys.executable, "-m", "snakemake"]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


def configure(folder, config):
    (folder / "config/mine.yaml").write_text(yaml.safe_dump(config))


def new_project(folder, config):
    start_project(folder)
    configure(folder, config)
    return folder


def snakemake(folder, *arguments, succeeds=True, environment=ENVIRONMENT, **variables):
    environment = environment | variables
    run = subprocess.run(
        [*SNAKEMAKE, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert (run.returncode == 0) == succeeds, run.stdout + run.stderr
    return run.stdout + run.stderr


def planned_rules(folder, targets, config):
    """How many jobs of each rule would run under another config."""
    (folder / "other.yaml").write_text(yaml.safe_dump(config))
    output = snakemake(folder, *targets.split(), "--dry-run", "--configfile", "other.yaml")
    counts = dict(re.findall(r"^(\w+) +(\d+)$", output, re.MULTILINE))
    assert counts or "Nothing to be done" in output
    return {rule: int(count) for rule, count in counts.items() if rule != "total"}


def wait_for(condition, process, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
