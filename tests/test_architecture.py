"""Imports run one way, so inference cannot see a simulation's truth."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import micmac

PACKAGE = Path(micmac.__file__).parent
# From the bottom up. Each may import only those before it.
LAYERS = [
    *(
        "errors",
        "locks",
        "arrays",
        "discovery",
        "records",
        "provenance",
        "progress",
        "config",
        "sphere",
    ),
    *(
        "data",
        "sky",
        "problem",
        "linear",
        "likelihood",
        "inference",
        "sampling",
        "io",
        "simulation",
    ),
    *("diagnostics", "plots", "result", "design", "report", "pipeline", "peers", "jobs"),
    *("scaffold", "cli", "cobaya"),
]


def imported_by(layer):
    """Imports inside functions count, and so do those that only name a type."""
    files = [*PACKAGE.glob(f"{layer}.py"), *(PACKAGE / layer).rglob("*.py")]
    assert files
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return {name.split(".")[1] for name in modules if name.startswith("micmac.")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    assert imported_by(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_the_public_api():
    released = {"InputError", "MicmacError", "Result", "SolverError", "load_result", "run"}
    released |= {"Observation", "Simulation", "analyse", "simulate"}
    added = {"Bandpowers", "read_bandpowers", "forecast", "optimise", "Design"}
    added |= {"measure_bandpowers", "robustness", "RobustnessReport"}
    assert set(micmac.__all__) == released | added
    assert (PACKAGE / "py.typed").exists()


def public_functions():
    for thing in (getattr(micmac, name) for name in micmac.__all__):
        if inspect.isfunction(thing) or thing in (micmac.Observation, micmac.Bandpowers):
            yield thing
        if inspect.isclass(thing):
            methods = (
                f for name, f in vars(thing).items() if inspect.isfunction(f) and name[0] != "_"
            )
            yield from methods


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda f: f.__qualname__)
def test_every_public_argument_is_documented(function):
    lines = inspect.getdoc(function).splitlines()
    described = {line.split(" : ")[0].lstrip("*") for line in lines}
    assert set(inspect.signature(function).parameters) - {"self"} <= described


@pytest.mark.parametrize(
    ("module", "spared"),
    [("jobs.session", "healpy"), ("jobs.project", "scipy.stats"), ("pipeline.run", "jax")],
)
def test_a_job_does_not_wait_for_what_it_never_uses(module, spared):
    code = f"import sys, micmac.{module}; sys.exit({spared!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("layer", ["problem", "linear", "likelihood", "inference", "sampling"])
def test_every_tuning_constant_has_a_reason(layer):
    """That is a comment, on its line or just above."""
    for file in (PACKAGE / layer).rglob("*.py"):
        lines = file.read_text().splitlines()
        for node in ast.parse("\n".join(lines)).body:
            text = ast.unparse(node)
            if isinstance(node, ast.Assign) and re.match(r"[A-Z_, ]+ = [-(\[]*\d", text):
                assert "#" in "".join(lines[node.lineno - 2 : node.end_lineno]), f"{file}: {text}"
