"""Counts the effects that the shifted refits find, all of which are false alarms."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from orthopanel.auditing.refitting import Record, Refit, key_of, labels_of
from orthopanel.auditing.shifting import Circle

# This many independent tests give a 5% rate a simulation error of about one point. With few shifts, the
# rate also turns on whether one of them happens to be a whole year.
_ENOUGH_TESTS = 400
_FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT = 20, 100
# With fewer shifts, their spread says too little about the simulation error.
_FEWEST_TO_JUDGE = 5
# A sound model's rate exceeds its level by this many errors in about one audit in forty.
_ERRORS_ALLOWED = 2.0
# A rate of more than this many times the level is not called a pass, however noisy it is.
_PASSING_MULTIPLE = 2.0


@dataclass(frozen=True)
class PlaceboShifts:
    """The shifts to run; and why there are fewer than were asked for, or none."""

    periods: list[int]
    shortage: str | None = None


def choose_shifts(circle: Circle | None, asked: int | None, groups: int) -> PlaceboShifts:
    """By default, enough shifts for 400 tests, but from 20 to 100."""
    if circle is None:
        return PlaceboShifts([], "a cross-section has no time to shift the outcome in")
    enough = min(max(math.ceil(_ENOUGH_TESTS / max(groups, 1)), _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT)
    periods, wanted = circle.shifts(int(asked or enough)), asked or _FEWEST_BY_DEFAULT
    if not periods:
        return PlaceboShifts(
            [],
            f"units span at most {circle.length} usable periods, and a shift that keeps "
            f"{circle.nearest} clear at either end needs {2 * circle.nearest}",
        )
    shortage = f"{circle.length} periods allow only {len(periods)} of the {wanted} shifts"
    return PlaceboShifts(periods, shortage if len(periods) < wanted else None)


def score_placebo(
    shifts: PlaceboShifts, refits: list[Refit], main: Refit, level: float, moved: list[str]
) -> Record:
    """rate = Σ a_s / Σ n_s, for a_s alarms among the n_s groups that have an error under shift s."""
    nominal = round(1 - level, 12)
    tested = [[row for row in each.groups if row["std_error"] is not None] for each in refits]
    alarms = [[row for row in rows if row["p_value"] < nominal] for rows in tested]
    usable = [number for number, rows in enumerate(tested) if rows]
    tests, found = sum(map(len, tested)), sum(map(len, alarms))
    rate = found / tests if tests else None
    error = _ratio_error([len(alarms[n]) for n in usable], [len(tested[n]) for n in usable])
    band_alarms = sum(_band_excludes_zero(refits[n]) for n in usable)
    group_tests = Counter(key_of(row) for rows in tested for row in rows)
    group_alarms = Counter(key_of(row) for rows in alarms for row in rows)
    if refits:
        verdict, message = _judge(rate, error, nominal, tests, len(usable), len(refits))
    else:
        verdict, message = "not_run", f"The placebo cannot be run: {shifts.shortage}."
    return {
        "verdict": verdict,
        "message": message,
        "false_alarm_rate": rate,
        "simulation_error": error,
        "nominal_rate": nominal,
        "tests": tests,
        "false_alarms": found,
        "band_false_alarm_rate": band_alarms / len(usable) if usable else None,
        "shifted_columns": moved if refits else [],
        "groups": [
            labels_of(row)
            | {
                "tests": count,
                "false_alarms": group_alarms[key_of(row)],
                "false_alarm_rate": group_alarms[key_of(row)] / count if count else None,
            }
            for row in main.groups
            for count in [group_tests[key_of(row)]]
        ],
        "shifts": [
            {
                "shift": shift,
                "tests": len(tested[number]),
                "false_alarms": len(alarms[number]),
                "rows_left_out": each.rows_left_out,
                "failure": each.failure,
            }
            for number, (shift, each) in enumerate(zip(shifts.periods, refits, strict=True))
        ],
        "failed_refits": sum(each.failure is not None for each in refits),
    }


def _ratio_error(alarms: list[int], tests: list[int]) -> float | None:
    """√(S / (S − 1) · Σ (a_s − rate · n_s)²) / Σ n_s over S shifts, as groups share a shift's luck."""
    if len(tests) < 2:
        return None
    excess = np.array(alarms) - sum(alarms) / sum(tests) * np.array(tests)
    return math.sqrt(len(tests) / (len(tests) - 1) * float(excess @ excess)) / sum(tests)


def _band_excludes_zero(refit: Refit) -> bool:
    banded = (row for row in refit.effects if row["std_error"] is not None)
    return any(row["band_low"] > 0 or row["band_high"] < 0 for row in banded)


def _judge(
    rate: float | None, error: float | None, nominal: float, tests: int, usable: int, tried: int
) -> tuple[str, str]:
    """The error is taken to be at least that of independent tests, √(nominal · (1 − nominal) / tests)."""
    if rate is None or error is None or usable < _FEWEST_TO_JUDGE:
        return "inconclusive", f"Too few shifts to judge by: {usable} of {tried} gave a standard error."
    found = (
        f"{rate:.1%} of tests found an effect that is not there, against the {100 * nominal:.6g}% expected"
    )
    if rate > nominal + _ERRORS_ALLOWED * max(error, math.sqrt(nominal * (1 - nominal) / tests)):
        return "fail", f"{found}. The intervals are too narrow for this panel, or the estimates are biased."
    if 2 * usable < tried:
        return "inconclusive", f"{found}, but only {usable} of {tried} shifts gave a standard error."
    if rate > _PASSING_MULTIPLE * nominal:
        return "inconclusive", f"{found}. That is high, but within what chance allows with {usable} shifts."
    return "pass", f"{found}. That is no more than chance allows."
