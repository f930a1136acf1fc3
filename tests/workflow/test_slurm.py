"""A figure's small DAG through a real one-node SLURM on loopback. As root: pytest -m slurm."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import xarray as xr
from projects import ENVIRONMENT, SNAKEMAKE, new_project, wait_for

import micmac

pytestmark = pytest.mark.slurm

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=43200
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def cluster():
    """The environment of a private cluster, which is stopped afterwards."""
    if os.geteuid() or not all(map(shutil.which, ["munged", "slurmctld", "slurmd"])):
        pytest.skip("needs root, and Debian's slurm-wlm and munge")
    host = socket.gethostname().split(".")[0]
    if not re.search(
        rf"^127\.0\.0\.1\s.*\b{re.escape(host)}\b", Path("/etc/hosts").read_text(), re.MULTILINE
    ):
        pytest.skip(f"/etc/hosts must give {host} as 127.0.0.1, to keep SLURM on loopback")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        # Snakemake clears SLURM_* inside a job, where srun would then search DNS for a cluster.
        configuration, srun = folder / "slurm.conf", folder / "srun"
        srun.write_text(f'#!/bin/sh\nSLURM_CONF={configuration} exec {shutil.which("srun")} "$@"\n')
        srun.chmod(0o755)
        path = f"{folder}{os.pathsep}{ENVIRONMENT['PATH']}"
        environment = ENVIRONMENT | {"SLURM_CONF": str(configuration), "PATH": path}

        def start(*command):
            process = subprocess.Popen(command, env=environment)
            stack.callback(process.wait)
            stack.callback(process.terminate)
            return process

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        munge = start(
            "munged", "--foreground", *(f"--{k}={folder}/munge.{v}" for k, v in files.items())
        )
        wait_for((folder / "munge.socket").exists, munge)
        start("slurmctld", "-D")
        node = start("slurmd", "-D")
        wait_for(lambda: "idle" in ask(environment, "sinfo"), node, 60)
        stack.callback(ask, environment, "scancel", "--user=root")
        yield environment


def ask(environment, *command):
    return subprocess.run(command, env=environment, capture_output=True, text=True).stdout


def test_the_small_dag_survives_a_cancelled_job(cluster, tmp_path):
    config = {"small": True, "download": False, "small_settings": {"sampler": {"draws": 300}}}
    project = new_project(tmp_path / "project", config)
    run = project / "results/small/runs/d1s1_patches"
    options = [
        "--slurm-status-command",
        "squeue",
        "--slurm-no-account",
        "--slurm-init-seconds-before-status-checks",
        "2",
    ]
    options += ["--seconds-between-status-checks", "2"]
    command = [*SNAKEMAKE, "figure_14", "--profile", "profiles/slurm", *options]
    with subprocess.Popen(command, cwd=project, env=cluster) as process:
        try:
            wait_for(lambda: any(run.glob("checkpoints/*/chain0-00000.npz")), process, 1800)
            jobs = ask(cluster, "squeue", "--noheader", "--states=RUNNING", "--format=%i %k")
            (job,) = re.findall(r"^(\d+) .*infer_posterior.*d1s1_patches", jobs, re.MULTILINE)
            ask(cluster, "scancel", job)
            first = next(run.glob("checkpoints/*/chain0-00000.npz"))
            written = first.stat().st_mtime_ns
            assert process.wait(3600) == 0
        finally:
            process.kill()
    assert "CANCELLED" in ask(cluster, "scontrol", "show", "job", job)
    assert first.stat().st_mtime_ns == written
    assert (project / "results/small/figures/14.png").read_bytes().startswith(b"\x89PNG")
    unbroken = micmac.run(run / "maps/analysis.yaml", tmp_path / "unbroken", plots=False)
    xr.testing.assert_equal(micmac.load_result(run / "pixel").chains, unbroken.chains)
