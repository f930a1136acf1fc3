"""Stored draws are reused only while all that decides them is the same."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from micmac.config.baseline import BASELINE, departures
from pydantic import BaseModel
from skies import chains_of, edit, problem_of, sky

import micmac
from micmac.config import case, settings
from micmac.inference import parametric
from micmac.pipeline.checkpoints import fingerprint, fingerprints
from micmac.provenance import REVISIONS


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    return tmp_path / "in/analysis.yaml", tmp_path / "out"


def makers(result):
    return [made["versions"]["micmac-suite"] for made in result.summary["draws_made_by"]]


def test_old_draws_are_not_stamped_with_the_new_version(released):
    analysis, out = released
    assert makers(micmac.run(analysis, out, cores=1, plots=False)) == ["0.1.0"]
    extended = micmac.run(edit(analysis, sampler={"draws": 50, "warmup": 3}), out, cores=1)
    assert makers(extended) == ["0.1.0", micmac.__version__]


def test_a_revised_sampler_reuses_no_draw(released, monkeypatch):
    monkeypatch.setitem(REVISIONS, "inference", REVISIONS["inference"] + 1)
    with pytest.raises(micmac.InputError, match=r"another revision of the sampler.*--overwrite"):
        micmac.run(*released, cores=1, plots=False)
    result = micmac.run(*released, cores=1, plots=False, overwrite=True)
    assert makers(result) == [micmac.__version__]


def test_draws_by_earlier_moves_are_not_replaced_once_their_checkpoints_are_gone(released):
    analysis, out = released
    before = micmac.load_result(out).posterior["r"]
    next(out.glob("checkpoints/*/chain1-*")).unlink()
    with pytest.raises(micmac.InputError, match=r"earlier moves.*checkpoints.*--overwrite"):
        micmac.run(analysis, out, cores=1, plots=False)
    assert micmac.load_result(out).posterior["r"].equals(before)
    after = micmac.run(analysis, out, cores=1, plots=False, overwrite=True).posterior["r"]
    assert after[0].equals(before[0])
    assert not after[1].equals(before[1])


def test_the_sampler_has_not_changed_without_a_new_revision(released, tmp_path, monkeypatch):
    """If the posterior has changed, raise REVISIONS["inference"], and if only the moves, "moves".

    Then store the first draws of this run as moves_N.json.
    """
    monkeypatch.setattr(parametric, "fgbuster_is_installed", lambda: False)
    stored = micmac.load_result(released[1])
    fresh = micmac.run(released[0], tmp_path / "fresh", cores=1, plots=False)
    assert fresh.summary["fingerprint"] == stored.summary["fingerprint"]
    first = json.loads(Path(__file__).with_name(f"moves_{REVISIONS['moves']}.json").read_text())
    for name, values in stored.posterior.items():
        change = (fresh.posterior[name][:, :5] - first[name]) / values.std(["chain", "draw"])
        assert abs(change).max() < 0.1


def test_every_default_has_a_baseline():
    classes = [
        c for module in (settings, case) for c in vars(module).values() if isinstance(c, type)
    ]
    for model in (c for c in classes if issubclass(c, BaseModel)):
        optional = {
            key
            for key, field in model.model_fields.items()
            if not field.is_required() and not isinstance(field.default, BaseModel)
        }
        assert optional <= set(BASELINE.get(model.__name__, ()))


def test_a_new_default_changes_the_fingerprint(monkeypatch):
    observation = sky(4)
    before = fingerprint(problem_of(observation))
    with monkeypatch.context() as patch:
        patch.setattr(settings.SamplerSettings, "warmup_iterations", 20)
        assert fingerprint(problem_of(observation)) != before
    changed = type(
        "SamplerSettings",
        (settings.SamplerSettings,),
        {"__annotations__": {"eta_draws": int}, "eta_draws": 32},
    )
    assert departures(changed()) == {"eta_draws": 32}
    assert departures(changed(eta_draws=16)) == {}


def test_a_run_with_the_default_sampler_can_be_extended():
    default, longer = (problem_of(sky(4), sampler=s) for s in ({}, {"draws": 2000}))
    assert fingerprints(default) == fingerprints(longer)


def test_chains_held_at_another_fit_are_drawn_again(tmp_path, monkeypatch):
    problem = problem_of(sky(8), sampler={"draws": 10, "warmup": 2, "chains": 1})

    def r():
        return chains_of(problem, "parametric", tmp_path).draws["amplitudes"]

    before, best = r(), parametric.RegionFits.best_elements
    np.testing.assert_array_equal(r(), before)
    monkeypatch.setattr(parametric.RegionFits, "best_elements", lambda fits: 1.001 * best(fits))
    assert not np.any(r() == before)
