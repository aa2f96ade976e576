"""Fits awkward panels with the defaults, and judges each run: is it far off, and if so, did it say why?"""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace

from orthopanel.errors import OrthopanelError
from orthopanel.simulation.awkward import POLICIES, AwkwardDesign, AwkwardPanel
from orthopanel.simulation.calibration import fit_quietly, overridden

# In standard errors. A sound estimate is this far off once in 16,000 runs, or once in 200 with 8 clusters.
FAR = 4.0
VERDICTS = ("near", "warned", "wrong", "no error", "refused", "crashed")
# The number below which `few_clusters` is raised. It excuses a run only if the overall effect has so few.
_FEW_CLUSTERS = 8


def _persists(design: AwkwardDesign) -> bool:
    return bool(design.noise_persistence or design.drift or design.market_shocks)


def _moves_together(design: AwkwardDesign) -> bool:
    return bool(design.market_shocks) or design.common != "nothing"


# The warnings that name a cause of bias or of wrong errors. Each excuses only a design that has its cause.
CAUSES: dict[str, Callable[[AwkwardDesign], bool]] = {
    "noisy_treatment": lambda design: design.record_noise > 0,
    "shared_treatment": lambda design: design.shared,
    "short_panel": lambda design: design.lags,
    "serial_correlation": _persists,
    "cross_unit_dependence": _moves_together,
    "time_effects_matter": lambda design: design.common != "nothing",
    "treatment_varies_in_few_periods": lambda design: design.treatment in (*POLICIES, "rare"),
    "windows_matter": lambda design: design.treatment in (*POLICIES, "rare", "persistent"),
    "thin_training": lambda design: design.presence != "balanced",
    "poor_overlap": lambda design: design.link == "logit",
    "not_converged": lambda design: True,
}


@dataclass(frozen=True)
class SweptRun:
    """`verdict` is one of `VERDICTS`. A run that is far off is `warned` if it names a cause, else `wrong`."""

    verdict: str
    # Why it was refused, has no error, or crashed.
    message: str = ""
    truth: float | None = None
    estimate: float | None = None
    std_error: float | None = None
    covers: bool = False
    warnings: tuple[str, ...] = ()


def judge(panel: AwkwardPanel, overrides: tuple[str, ...] = ()) -> SweptRun:
    """Fits the panel, and holds its overall effect against the truth."""
    try:
        # The draws serve only the bands, which are not judged.
        results = fit_quietly(panel.frame, overridden(panel.config, ["inference.draws=100", *overrides]))
    except OrthopanelError as refusal:
        return SweptRun("refused", str(refusal))
    except Exception:
        return SweptRun("crashed", traceback.format_exc())
    row, truth = results.effects.row(0, named=True), panel.true_overall(results.effects)
    codes = tuple(dict.fromkeys(warning["code"] for warning in results.warnings))
    run = SweptRun("no error", row["note"] or "", truth, row["estimate"], row["std_error"], warnings=codes)
    if row["std_error"] is None:
        return run
    is_excused = _names_the_cause(codes, panel.design, row["effective_clusters"])
    is_near = abs(row["estimate"] - truth) <= FAR * row["std_error"]
    verdict = "near" if is_near else "warned" if is_excused else "wrong"
    return replace(run, verdict=verdict, message="", covers=row["ci_low"] <= truth <= row["ci_high"])


def _names_the_cause(codes: tuple[str, ...], design: AwkwardDesign, clusters: float) -> bool:
    """Noise in a price that seldom changes outweighs any other cause, so no other warning excuses it."""
    if design.record_noise and design.treatment == "rare":
        return "noisy_treatment" in codes
    has_few = "few_clusters" in codes and clusters < _FEW_CLUSTERS
    return has_few or any(CAUSES[code](design) for code in codes if code in CAUSES)
