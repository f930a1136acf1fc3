"""The comparison with other methods: its files, and its tables."""

from pathlib import Path

import pandas as pd

from micmac.diagnostics.ensemble import ensemble_statistics
from micmac.io.storage import read_stacked
from micmac.jobs.surveys import PointFiles, survey_tables
from micmac.peers.realisations import PEERS, least_leaked, peer_rows

OURS = "micmac-suite"
_HALF = 0.5  # of the sky: what both peers' authors keep for a satellite
_COLUMNS = ["seed", "r_true", "r_mean", "r_sd", "r_q95", "rank"]


def _peer_files(point: PointFiles, peer: str) -> list[Path]:
    """Each lies beside the batch of our own that has the same seeds."""
    ours = map(Path, point["batches"])
    return [path.with_name(path.name.replace("seeds", peer)) for path in ours]


def compared_files(layout: list[PointFiles]) -> list[str]:
    theirs = [str(path) for point in layout for peer in PEERS for path in _peer_files(point, peer)]
    return [*theirs, *(file for point in layout for file in point["batches"])]


def peer_tables(layout: list[PointFiles]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each realisation, and one for each point and method."""
    ours, tables, statistics = survey_tables(layout).realisations, [], []
    for index, point in enumerate(layout):
        own = ours[ours.point == index]
        methods = {OURS: own[_COLUMNS]}
        for peer, name in PEERS.items():
            methods[name] = peer_rows(values := read_stacked(_peer_files(point, peer)))
            if values["mask"][0].mean() > _HALF:
                methods[f"{name} on half the sky"] = peer_rows(values, least_leaked(values, _HALF))
        for method, rows in methods.items():
            label = ", ".join(map(str, point["axes"].values()))
            keys = {"point": label, "method": method, "templates": own.templates.iloc[0]}
            tables.append(rows.assign(**keys))
            error = ((rows.r_mean - rows.r_true) ** 2).mean() ** 0.5
            statistics.append(keys | ensemble_statistics(rows) | {"rms_error": error})
    return pd.concat(tables), pd.DataFrame(statistics)
