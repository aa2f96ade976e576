"""The sweep's panels have the truth that they claim, and its verdicts mean what they say."""

from dataclasses import replace

import numpy as np
import pytest

from orthopanel._base.notices import Notice
from orthopanel.simulation import sweep
from orthopanel.simulation.awkward import AwkwardDesign, awkward_panel, draw_awkward
from orthopanel.simulation.sweep import judge

PLAIN = AwkwardDesign(
    *(60, 40, 3, "entry and exit", 0.03, "promotions", 10),
    **dict.fromkeys(("shared", "lags", "heavy_tails"), False),
    **dict.fromkeys(
        ("record_noise", "inertia", "feedback", "noise_persistence", "drift", "market_shocks"), 0.0
    ),
    link="identity",
    common="nothing",
)


def panel_of(**changes):
    return awkward_panel(replace(PLAIN, **changes), np.random.default_rng(0))


def test_a_seed_gives_one_panel_and_the_seeds_give_every_kind():
    assert draw_awkward(7).frame.equals(draw_awkward(7).frame)
    designs = [AwkwardDesign.draw(np.random.default_rng(seed)) for seed in range(300)]
    kinds = [
        len({getattr(each, name) for each in designs}) for name in ("presence", "treatment", "link", "common")
    ]
    assert kinds == [5, 6, 3, 4]
    assert all(each.lags for each in designs if each.inertia or each.feedback)


@pytest.mark.parametrize(
    "changes", [{}, {"link": "log"}, {"lags": True, "inertia": 0.3, "treatment": "flag"}]
)
def test_a_sound_panel_is_near_its_truth(changes):
    run = judge(panel_of(**changes))
    assert run.verdict == "near" and run.std_error < 0.15 * abs(run.truth)


@pytest.mark.parametrize(
    ("code", "shared", "verdict"),
    [
        ("shared_treatment", True, "warned"),
        ("shared_treatment", False, "wrong"),
        ("unseen_level", True, "wrong"),
    ],
)
def test_only_a_warning_of_a_cause_that_is_there_excuses_a_run(monkeypatch, code, shared, verdict):
    def warning_only_of_it(*arguments):
        results = fit(*arguments)
        results.summary["warnings"] = [Notice(code, "").record()]
        return results

    fit, panel = sweep.fit_quietly, panel_of(shared=shared)
    monkeypatch.setattr(sweep, "fit_quietly", warning_only_of_it)
    assert judge(replace(panel, effects=dict.fromkeys(panel.effects, 5.0))).verdict == verdict


def test_refusals_and_crashes_are_counted_apart(monkeypatch):
    assert judge(panel_of(), ("model.controls=[absent]",)).verdict == "refused"
    monkeypatch.setattr(sweep, "fit_quietly", lambda *_: 1 / 0)
    run = judge(panel_of())
    assert run.verdict == "crashed" and "ZeroDivisionError" in run.message
