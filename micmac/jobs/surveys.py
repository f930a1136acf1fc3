"""The tables of a sweep or ensemble."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from micmac.diagnostics.ensemble import ensemble_statistics, ran_away, trust_statistics
from micmac.diagnostics.residuals import split_residuals
from micmac.io.storage import read_arrays, write_bytes
from micmac.jobs.project import Project

Layout = list[dict[str, Any]]  # each point's name, axes and batch files


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_bytes(path, table.to_csv(index=False, float_format="%.8g").encode())


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _tables(layout: Layout) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """One row a realisation; one row a point; and one row a point and multipole."""
    rows, statistics, spectra = [], [], []
    for index, point in enumerate(layout):
        batches = [read_arrays(Path(file)) for file in point["batches"]]
        values = {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
        axes = {"point": index} | {key: _cell(value) for key, value in point["axes"].items()}
        rows.append(pd.DataFrame([axes | json.loads(row) for row in values["row"]]))
        common = axes | {"templates": rows[-1].templates[0]}
        if "rank" in rows[-1]:
            rows[-1]["runaway"] = ran_away(rows[-1].r_q50, rows[-1].good_fit)
            patches = {"n_patches": rows[-1].n_patches.mean()}
            statistics.append(
                common | patches | ensemble_statistics(rows[-1]) | trust_statistics(rows[-1])
            )
        systematic, statistical = split_residuals(values["foreground"].astype(float))
        residuals = {
            "systematic": systematic,
            "statistical": statistical,
            "total": values["total"].mean(axis=0),
        }
        spectra.append(pd.DataFrame(common | {"ell": 2 + np.arange(len(systematic))} | residuals))
    return pd.concat(rows), pd.DataFrame(statistics), pd.concat(spectra)


def tabulate_survey(table: Path, statistics: Path, residuals: Path, layout: Layout) -> None:
    for path, values in zip((table, statistics, residuals), _tables(layout), strict=True):
        write_csv(path, values)
    table.with_name("partial.csv").unlink(missing_ok=True)


def report_failed_points(project: Project) -> Iterator[str]:
    """After a failed workflow: name each point that was tried and is missing; tabulate the rest."""
    for kind, name in project.surveys:
        finished, failed = [], False
        for point in project.survey_layout(kind, name):
            missing = [Path(file) for file in point["batches"] if not Path(file).exists()]
            if not missing:
                finished.append(point)
            elif logs := [m.with_suffix(".log") for m in missing if m.with_suffix(".log").exists()]:
                failed = True
                yield f"{kind}: {name}: FAILED at {point['name']}; see {logs[0]}"
        if failed and finished:
            partial = Path(project.results, kind, name, "partial.csv")
            write_csv(partial, _tables(finished)[0])
            yield f"{kind}: {name}: the {len(finished)} finished points are in {partial}"
