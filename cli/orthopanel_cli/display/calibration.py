"""What `calibrate` prints."""

from orthopanel.report.formatting import counted, exact_percent
from orthopanel.simulation.calibration import TEST_SIZE, Calibration
from orthopanel.simulation.scenarios import SCENARIOS
from orthopanel.simulation.scoring import Measurement
from orthopanel_cli.display.text import bold, facts, grid, prose

# Each figure's label, and whether it is a share.
_FIGURES = {
    "coverage": ("Pointwise coverage", True),
    "nonzero_coverage": ("  of non-zero values", True),
    "headline_coverage": ("  of the overall or baseline", True),
    "simultaneous_coverage": ("Simultaneous coverage", True),
    "robust_coverage": ("Coverage of the robust sets", True),
    "unbounded_share": ("  unbounded", True),
    "bias": ("Mean absolute bias", False),
    "bias_in_spreads": ("  in spreads", False),
    "headline_bias": ("  overall or baseline, signed", False),
    "rmse": ("RMSE, debiased", False),
    "lasso_rmse": ("RMSE, Lasso", False),
    "ols_rmse": ("RMSE, OLS", False),
    "width": ("Interval width", False),
    "width_ratio": ("  over the ideal width", False),
    "null_share": ("Null estimates", True),
}


def scenario_lines() -> list[str]:
    return facts([(scenario.name, scenario.description) for scenario in SCENARIOS.values()])


def calibration_lines(calibration: Calibration) -> list[str]:
    title = (
        f"{calibration.scenario}: {counted(calibration.replications, 'replication')}, "
        f"seed {calibration.seed}, {exact_percent(calibration.level)} level"
    )
    lines = [bold(title), *(line for override in calibration.overrides for line in prose(f"with {override}"))]
    scores = {"Effects": calibration.effects, "Coefficients": calibration.coefficients}
    scores |= {"Lasting": calibration.responses} if calibration.responses else {}
    scores |= {"Path": calibration.event_study} if calibration.event_study else {}
    has_sets = calibration.effects is not None and calibration.effects.robust_coverage.value is not None
    rows = [
        [label, *(_figure(getattr(score, name), is_share) if score else "-" for score in scores.values())]
        for name, (label, is_share) in _FIGURES.items()
        if has_sets or name not in ("robust_coverage", "unbounded_share")
    ]
    lines += ["", *grid([["", *scores], *rows], [True] + [False] * len(scores))]
    lines += ["Simulation errors are in parentheses.", ""]
    tests = [
        f"{_figure(figure, True)} of tests at {exact_percent(TEST_SIZE)} reject equal effects of {treatment}"
        for treatment, figure in calibration.heterogeneity_rejections.items()
    ]
    warned = [f"{share:.1%} {code}" for code, share in calibration.warning_shares.items()] or ["None"]
    pairs = [
        *(("" if position else "Heterogeneity", text) for position, text in enumerate(tests)),
        *(("" if position else "Warnings", text) for position, text in enumerate(warned)),
        ("Failed fits", f"{calibration.failed_share:.1%}"),
        ("Median fit", f"{calibration.seconds_per_fit:.3f} s"),
    ]
    return lines + facts(pairs)


def _figure(figure: Measurement, is_share: bool) -> str:
    if figure.value is None:
        return "-"
    value = f"{figure.value:.1%}" if is_share else f"{figure.value:.4f}"
    if figure.error is None:
        return value
    return f"{value} ({100 * figure.error:.1f})" if is_share else f"{value} ({figure.error:.4f})"
