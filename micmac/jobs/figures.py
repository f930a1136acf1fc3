"""Stages that draw or tabulate finished results."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from micmac.config.project import Claim, Figure, PlotStyle, Series
from micmac.diagnostics.claims import judge
from micmac.diagnostics.outcome import Outcome
from micmac.io.ledger import replacing
from micmac.io.storage import read_json, write_bytes
from micmac.jobs.surveys import write_csv
from micmac.pipeline.result import load_result
from micmac.plots.figures import draw_figure, plot_run
from micmac.plots.style import house_style, save
from micmac.plots.surveys import plot_survey


def _outcome(folder: Path, label: str = "") -> Outcome:
    result = load_result(folder)
    truth = read_json(folder / "truth.json")
    return Outcome(label, result.summary, result.posterior, result.maps, truth)


def _runs_folder(outcomes: list[Path]) -> Path:
    """From files at RUNS/run/method/."""
    return outcomes[0].parents[2]


def _series(runs: Path, series: Series) -> Outcome:
    """By default a series is named for its method, and a parametric one for what fitted it."""
    outcome = _outcome(Path(runs, series.run, series.method))
    fitter = outcome.summary[series.method].get("fitter", "").replace("fgbuster", "FGBuster")
    return outcome._replace(label=series.label or series.method + f" ({fitter})" * bool(fitter))


def plot_posterior(summary: Path, plots: Path, style: dict[str, Any]) -> None:
    plot_run(_outcome(summary.parent), plots, PlotStyle(**style), adopting=True)


def plot_figure(
    outcomes: list[Path], png: Path, figure: dict[str, Any], style: dict[str, Any]
) -> None:
    specification, look, runs = Figure(**figure), PlotStyle(**style), _runs_folder(outcomes)
    panels = [
        (panel.title, [_series(runs, s) for s in panel.series]) for panel in specification.panels
    ]
    with house_style(look):
        labels = [outcome.summary["labels"] for _, shown in panels for outcome in shown]
        save(draw_figure(specification, panels, look), png, labels)


def plot_survey_tables(
    table: Path,
    statistics: Path,
    residuals: Path,
    plots: Path,
    survey: dict[str, Any],
    style: dict[str, Any],
) -> None:
    with house_style(PlotStyle(**style)), replacing(plots, adopting=True) as new:
        if statistics.stat().st_size > 1:
            rows, points, spectra = map(pd.read_csv, (table, statistics, residuals))
            plot_survey(rows, points, spectra, new, **survey)


def markdown_table(table: pd.DataFrame) -> str:
    def line(cells: Any) -> str:
        escaped = (
            re.sub(r"([|<>*`\[\]\\])", r"\\\1", " ".join(str(cell).split())) for cell in cells
        )
        return f"| {' | '.join(escaped)} |"

    return (
        "\n".join([line(table.columns), line(["---"] * table.shape[1]), *map(line, table.values)])
        + "\n"
    )


def validate_claims(
    outcomes: list[Path], csv: Path, markdown: Path, claims: list[dict[str, Any]]
) -> None:
    parsed = [Claim(**claim) for claim in claims]
    needed = {(claim.run, method) for claim in parsed for method in ("pixel", claim.method)}
    found = {key: _outcome(Path(_runs_folder(outcomes), *key)) for key in needed}
    table = pd.DataFrame([judge(c, found[c.run, "pixel"], found[c.run, c.method]) for c in parsed])
    write_csv(csv, table)
    write_bytes(markdown, validation_page(table).encode())


def validation_page(table: pd.DataFrame) -> str:
    """The paper's claims and our own readings of it are listed, and counted, apart."""
    parts = [f"Templates: {', '.join(table.templates.unique())}.\n"]
    for source, title in ("paper", "The paper's claims"), ("ours", "Our own readings of the paper"):
        rows = table[table.source == source].drop(columns=["templates", "source"])
        if len(rows):
            parts.append(f"{title}: {sum(rows.verdict == 'holds')} of {len(rows)} hold.\n")
            parts.append(markdown_table(rows))
    return "\n".join(parts)
