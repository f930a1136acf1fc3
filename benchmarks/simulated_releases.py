"""Bias and coverage of r over simulations of a release. docs/bicep-keck.md has the results.

    python benchmarks/simulated_releases.py DATASET --sed-prior 0.1
    python benchmarks/simulated_releases.py DATASET --method parametric

The simulated sky is the parametric model at BICEP/Keck's best fit, seen through the release's own
bands and windows, with its noise and its covariance.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import micmac
from micmac.data.band import Bandpasses
from micmac.data.bandpowers import Bandpowers
from micmac.data.planck import planck_theory
from micmac.diagnostics.ensemble import ensemble_statistics
from micmac.simulation.releases import ReleaseSimulator
from micmac.sky.power_laws import power_laws

SKY = {"A_d": 4.6, "alpha_d": -0.42, "beta_d": 1.59, "A_s": 1.0, "alpha_s": -0.6, "beta_s": -3.1}
SAMPLER = {"chains": 1, "draws": 300, "warmup": 100}


def sky_bandpowers(release: Bandpowers, r: float, changes: np.ndarray) -> np.ndarray:
    """`changes` (n_channels, 2) multiply the SEDs of synchrotron and dust."""
    windows, bands = release.windows, Bandpasses.of(release.bands)
    laws = power_laws(bands, release.sed_pivots, windows.ells, SKY | {"epsilon": 0.0})
    ((seds, power),) = laws.components(np.zeros(0))
    cmb = planck_theory(windows.ells[-1]).total(r).T[windows.ells]
    return windows.response(cmb) + windows.apply((seds * changes)[release.channel], power)


def one_row(simulator: ReleaseSimulator, options: argparse.Namespace, seed: int) -> dict:
    rng, release = np.random.default_rng(seed), simulator.release
    changes = 1 + options.sed_errors * rng.standard_normal((len(release.bands), 2))
    changes[[0, -1]] = 1  # the pivots define the amplitudes
    bandpowers, tries = simulator.draw(sky_bandpowers(release, options.r, changes), rng=rng)
    model = {"method": options.method, "sed_prior": options.sed_prior}
    result = micmac.analyse(
        bandpowers, model="paper", **model, sampler=SAMPLER | {"seed": seed}, progress=False
    )
    summary, draws = result.summary, result.draws("r")
    return {f"r_{key}": value for key, value in summary["r"].items()} | {
        "seed": seed,
        "r_true": options.r,
        "r_best": summary[options.method]["maximum"]["r"],
        "r_cleaned": summary["cmb_bandpowers"]["r"]["mean"],
        "rank": (np.sum(draws < options.r) + 0.5) / (len(draws) + 1),
        "pte": summary["fit"]["pte"],
        "tries": tries,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset")
    parser.add_argument("--method", default="bandpowers", choices=["bandpowers", "parametric"])
    parser.add_argument("--sed-prior", type=float)
    parser.add_argument("--sed-errors", type=float, default=0.0, help="rms, about the two laws")
    parser.add_argument("--r", type=float, default=0.05)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--table", type=Path, help="a CSV file for each realisation's row")
    options = parser.parse_args()
    release = micmac.read_bandpowers(options.dataset)
    release = (
        micmac.read_bandpowers(options.dataset, drop="E") if "E" in release.fields else release
    )
    simulator, rows = ReleaseSimulator(release), []
    for seed in range(options.count):
        rows.append(one_row(simulator, options, seed))
        if options.table:
            pd.DataFrame(rows).to_csv(options.table, index=False)
    table = pd.DataFrame(rows)
    print(pd.Series(ensemble_statistics(table)).to_string())
    for column in "r_best", "r_q50", "r_mean", "r_cleaned":
        print(f"{column}: {table[column].mean():.4f} +/- {table[column].sem():.4f}")
    print(f"uniformity of the fit's PTE: p = {stats.kstest(table.pte, 'uniform').pvalue:.2g}")
    print(f"draws a realisation: {table.tries.mean():.2f}")


if __name__ == "__main__":
    main()
