"""Imports run one way, so inference cannot see a simulation's truth."""

import ast
from pathlib import Path

import pytest

import micmac

BASE = {"arrays", "errors", "provenance", "config"}
MAY_IMPORT = {
    "sphere": set(),
    "model": {"sphere"},
    "io": {"sphere", "model"},
    "simulation": {"sphere", "model", "io"},
    "inference": {"sphere", "model"},
    "diagnostics": {"sphere", "model", "inference"},
    "plots": {"model", "io", "diagnostics"},
    "pipeline": {"sphere", "model", "io", "inference", "diagnostics", "plots"},
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    files = list((Path(micmac.__file__).parent / package).rglob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported = {name.split(".")[1] for name in modules if name.startswith("micmac.")}
    assert imported
    assert imported <= MAY_IMPORT[package] | BASE | {package}


def test_the_public_api():
    assert micmac.__all__ == [
        "InputError",
        "MicmacError",
        "Result",
        "SolverError",
        "load_result",
        "run",
    ]
    assert all(callable(getattr(micmac, name)) for name in micmac.__all__)
