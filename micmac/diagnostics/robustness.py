"""All the tests of a robustness report, its verdict, and the likeliest cause of a failure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from micmac.arrays import Array
from micmac.data.bandpowers import has_eb
from micmac.data.selection import channel_labels
from micmac.diagnostics.bandpowers import chi2_moments
from micmac.diagnostics.nulls import null_tests
from micmac.diagnostics.sky_parts import regions_of, shift_within
from micmac.diagnostics.variations import (
    Baseline,
    Skipped,
    Test,
    angle_test,
    halves_of_ell,
    noise_slopes,
    with_another_foreground,
    with_lensing,
    with_scatter,
    without_channel,
)
from micmac.inference.calibration import angle_slopes, gain_slopes
from micmac.linear.least_squares import Estimates, each_alone
from micmac.records import Json

LEVEL = 0.05  # the chance that a report on clean data fails, at most
_EXPLAINS = 4.0  # in -2 ln p: how near to the best cause another has to come, to be named too
_SCATTER, _ANOTHER = "SED scatter free", "another foreground"


class Cause(NamedTuple):
    """A change to the model, and how much better it fits."""

    text: str
    channel: str | None
    pte: float
    evidence: float  # about -2 ln of that, and finite however small it is


class Findings(NamedTuple):
    tests: list[Test]
    skipped: list[Skipped]
    causes: list[Cause]  # the best first


def _cause(
    text: str, channel: str | None, gain: float, dof: float, level: float = 1.0, spread: float = 1.0
) -> Cause:
    """`level` and `spread` are as `chi2_moments` gives them. The evidence is Chernoff's bound."""
    mean = max(dof, 1) * level
    excess = max(gain / mean, 1)
    pte = stats.chi2.sf(gain / level / spread, max(dof, 1) / spread)
    return Cause(text, channel, float(pte), float(mean * (excess - 1 - np.log(excess))))


def _one_parameter(
    base: Baseline, slopes: Array, texts: list[str], channels: Sequence[str | None], scale: float
) -> list[Cause]:
    """Each text has a place for its parameter's value, times `scale`."""
    sizes, sds = each_alone(base.design, base.whitening.shared(slopes))
    return [
        _cause(text.format(scale * size), channel, (size / sd) ** 2, 1)
        for text, channel, size, sd in zip(texts, channels, sizes, sds, strict=True)
    ]


def _faults_of_channels(base: Baseline, labels: list[str]) -> list[Cause]:
    def each(text: str) -> list[str]:
        return [
            text.replace("CHANNEL", label.replace("{", "{{").replace("}", "}}")) for label in labels
        ]

    bandpowers = base.problem.bandpowers
    found = _one_parameter(
        base, gain_slopes(base.linear), each("the gain of CHANNEL is off by {:+.2g}%"), labels, 100
    )
    if bandpowers.noise is not None:
        texts = each("the noise power of CHANNEL is off by {:+.2g}%")
        found += _one_parameter(base, noise_slopes(base), texts, labels, 100)
    if has_eb(bandpowers):
        slopes, texts = (
            angle_slopes(base.linear),
            each("the angle of CHANNEL is off by {:+.2g} degrees"),
        )
        slopes = np.concatenate([slopes, slopes.sum(axis=0)[None]])
        found += _one_parameter(
            base, slopes, [*texts, "every angle is off by {:+.2g} degrees"], [*labels, None], 1
        )
    return found


def _freed(base: Baseline) -> tuple[dict[str, Estimates], list[Skipped]]:
    """What the baseline holds, one thing at a time."""
    problem, found, skipped = base.problem, {}, []
    if "A_lens" not in problem.settings.amplitudes:
        found["A_lens free"] = with_lensing(base)
    of_foregrounds = {_ANOTHER: with_another_foreground} | (
        {} if problem.settings.sed_scatter else {_SCATTER: with_scatter}
    )
    for name, free in reversed(of_foregrounds.items()):
        if base.linear.data.free is None:
            skipped.append(Skipped(name, "it needs free SEDs, so not `method: parametric`"))
        elif problem.bandpowers.noise is None:
            skipped.append(Skipped(name, "it needs the bandpowers' `noise`"))
        else:
            found[name] = free(base)
    if not problem.calibration.n_gains:
        found["gains free"] = base.with_shared(gain_slopes(base.linear))
    if problem.bandpowers.noise is not None:
        found["noise levels free"] = base.with_shared(noise_slopes(base))
    return found, skipped


def findings_of(base: Baseline, point: Array) -> Findings:
    """`point` is the best fit, in the sky's coordinates."""
    problem, own = base.problem, base.estimates
    bandpowers, labels = problem.bandpowers, channel_labels(problem.bandpowers)
    moments = chi2_moments(base.linear.data.form, bandpowers.bin_coupling)
    dropped = {label: without_channel(base, i) for i, label in enumerate(labels)}
    freed, skipped = _freed(base)
    rows = [base.compare(f"without {label}", "channel", one) for label, one in dropped.items()]
    rows += [base.compare(name, "multipoles", one) for name, one in halves_of_ell(base).items()]
    if problem.measurement:
        rows += [
            shift_within(base, point, *part) for part in regions_of(problem.measurement).items()
        ]
    else:
        skipped.append(Skipped("parts of the sky", "they need maps"))
    rows += [base.compare(name, "model", one) for name, one in freed.items()]
    if not has_eb(bandpowers):
        skipped.append(Skipped("angles free", "it needs E and B of every channel, and their EB"))
    elif not problem.calibration.n_angles:
        rows.append(angle_test(base, "angles free"))

    def better(other: Estimates) -> tuple[float, float]:
        return own.chi2 - other.chi2, other.n_fitted - own.n_fitted

    causes = _faults_of_channels(base, labels)
    causes += [
        _cause(f"the spectra of {k} do not fit the others'", k, *better(v), *moments)
        for k, v in dropped.items()
    ]
    nulls = null_tests(problem.measurement) if problem.measurement else {}
    # The causes overlap, so Sidak's formula for their least probability errs on the safe side.
    least = -np.expm1(len(causes) * np.log1p(-min(min(c.pte for c in causes), 1 - 1e-16)))
    rows.append(Test("any one channel", "fit", float(least)))
    rows.append(
        Test(
            "goodness of fit",
            "fit",
            _cause("", None, own.chi2, base.design.residual.size - own.n_fitted, *moments).pte,
        )
    )
    rows += [Test(f"splits of {labels[i]}", "null", pte) for i, pte in nulls.items()]
    causes += [
        Cause(
            f"the splits of {labels[i]} differ by more than noise",
            labels[i],
            p,
            -2 * np.log(max(p, 1e-300)),
        )
        for i, p in nulls.items()
    ]
    if _SCATTER in freed:
        causes.append(
            _cause(
                "the SEDs vary over the sky; set `sed_scatter: true`",
                None,
                *better(freed[_SCATTER]),
            )
        )
    if _ANOTHER in freed:
        causes.append(
            _cause(
                "there is another foreground, or the SEDs vary over the sky",
                None,
                *better(freed[_ANOTHER]),
                *moments,
            )
        )
    if "A_lens free" in freed:
        causes.append(
            _cause(
                "the lensing is not the theory's; free `A_lens`",
                None,
                *better(freed["A_lens free"]),
            )
        )
    return Findings(
        [row for row in rows if isinstance(row, Test)],
        [row for row in rows if isinstance(row, Skipped)] + skipped,
        sorted(causes, key=lambda cause: -cause.evidence),
    )


def verdict_of(findings: Findings) -> Json:
    """By Bonferroni's rule, which holds however the tests are correlated."""
    threshold, worst = LEVEL / len(findings.tests), min(findings.tests, key=lambda test: test.pte)
    best, passed = findings.causes[0], worst.pte > threshold
    likely = [
        c
        for c in findings.causes
        if c.evidence > best.evidence - _EXPLAINS
        and c.pte < LEVEL / len(findings.causes)
        and not passed
    ]
    return {
        "passed": passed,
        "n_tests": len(findings.tests),
        "threshold": threshold,
        "pte": min(1.0, worst.pte * len(findings.tests)),
        "worst": worst.name,
        "causes": [cause.text for cause in likely],
        "channel": likely[0].channel if likely else None,
    }
