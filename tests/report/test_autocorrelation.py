"""The section's verdict and colours agree with the run's own warning."""

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

from orthopanel.report import palette, render_report
from report.runs import fit, panel, section

UNITS, PERIODS = 200, 24


def persistent_run(of_treatment, of_outcome, window="all"):
    """Negative persistence lasts one period, since it would otherwise turn positive at the second lag."""
    random = np.random.default_rng(3)
    p, u = (
        lfilter(
            [1, min(persistence, 0)], [1, -max(persistence, 0)], random.normal(size=(UNITS, PERIODS))
        ).ravel()
        for persistence in (of_treatment, of_outcome)
    )
    frame = panel(units=UNITS, periods=PERIODS).with_columns(p=pl.Series(p), y=pl.Series(u - p))
    return fit(frame, model={"window": window, "local_trends": False})


def assert_shown(results, warns, verdict):
    report = render_report(results)
    assert any(each["code"] == "serial_correlation" for each in results.summary["warnings"]) == warns
    assert (palette.ORANGE in report["charts/autocorrelation.svg"]) == warns
    assert verdict in section(report, "checks")


@pytest.mark.parametrize(
    ("of_treatment", "of_outcome", "warns", "verdict"),
    [
        (0, 0, False, "Every lag is within its limit."),
        (-0.5, -0.5, False, "Every lag is within its limit."),
        (0.6, 0, False, "exceeded for ‘p’, but at no lag for both"),
        (0.6, 0.6, True, "exceeded at the same lag for ‘p’ and ‘y’."),
    ],
)
def test_only_two_persistent_series_are_marked(of_treatment, of_outcome, warns, verdict):
    assert_shown(persistent_run(of_treatment, of_outcome), warns, verdict)


def test_persistence_that_short_windows_hide_is_marked():
    results = persistent_run(0.3, 0.3, window=6)
    table = results.autocorrelation
    assert (table["autocorrelation"] < table["limit"]).all()
    assert_shown(results, True, "exceeded at the same lag")
