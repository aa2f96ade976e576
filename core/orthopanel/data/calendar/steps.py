"""Finding or applying the step, and saying how well the values fit it."""

import numpy as np

from orthopanel.data.calendar.moments import infer_scale, stated_scale
from orthopanel.data.calendar.scales import (
    MONTHS_IN,
    STEP_ADVICE,
    Context,
    Counts,
    Integers,
    Moments,
    common_step,
    describe_step,
    distinct,
)
from orthopanel.errors import ConfigError

# With this many periods for each value and no regular spacing, there is no calendar to speak of.
_HOPELESS_PERIODS_PER_VALUE = 100
_MOST_PERIODS = 2**31 - 1


def assign_periods(scale: Counts | Moments, context: Context) -> tuple[Integers, str]:
    """The period of each value, and the step in words."""
    exact = scale.utc if isinstance(scale, Moments) else scale.ticks
    if context.options.step == "observed":
        return np.searchsorted(distinct(exact), exact).astype(np.int64), "1 observed value"
    if context.step is None:
        counts = infer_scale(scale, context) if isinstance(scale, Moments) else scale
        stride = common_step(counts.ticks)
        periods = (counts.ticks - counts.ticks.min()) // stride
        step = describe_step(stride * counts.size, counts.unit)
    else:
        size, unit = context.step
        counts = stated_scale(scale, unit, context) if isinstance(scale, Moments) else scale
        periods = _apply_step(counts, size, unit, context)
        step = describe_step(size, unit or counts.unit)
    _report_shared_periods(periods, exact, step, context)
    _report_gaps(periods, step, context)
    return periods, step


def _apply_step(counts: Counts, size: float, unit: str | None, context: Context) -> Integers:
    stride = size / counts.size
    if unit in MONTHS_IN and counts.unit in MONTHS_IN:
        stride *= MONTHS_IN[unit] / MONTHS_IN[counts.unit]
    elif unit is not None and counts.unit not in (None, unit):
        raise ConfigError(
            f"data.calendar.step is '{context.options.step}', but '{context.name}' counts {counts.unit}s."
        )
    offsets = counts.ticks - counts.ticks.min()
    if abs(stride - round(stride)) < 1e-9 and round(stride) >= 1:
        if counts.unit in MONTHS_IN and unit in ("quarter", "year"):
            # Quarters and years start where the calendar's do.
            offsets = offsets + counts.ticks.min() % max(1, MONTHS_IN[unit] // MONTHS_IN[counts.unit])
        periods, off_grid = offsets // round(stride), offsets % round(stride) != 0
        if unit is not None and counts.unit is not None:
            return periods
    else:
        periods = np.rint(offsets / stride).astype(np.int64)
        off_grid = np.abs(offsets / stride - periods) > 0.1
    if off_grid.any():
        raise context.error(
            f"{context.first(off_grid)} is not a whole number of steps after "
            f"{context.first(offsets == 0)}, with data.calendar.step set to {context.options.step}."
        )
    return periods


def _report_shared_periods(periods: Integers, exact: Integers, step: str, context: Context) -> None:
    order = np.argsort(exact)
    shared = np.diff(periods[order]) == 0
    if shared.any():
        # Two spellings of one moment are harmless. Two moments in one period may not be.
        differing = shared & (np.diff(exact[order]) != 0)
        at = int(np.argmax(differing if differing.any() else shared))
        pair = f"{context.labels[int(order[at])]!r} and {context.labels[int(order[at + 1])]!r}"
        message = f"some values share a period of {step}, such as {pair}."
        if differing.any() and context.step is None:
            context.warn("calendar_shared_period", f"{message} If they should not, set data.calendar.step.")
        else:
            context.note("calendar_shared_period", message)


def _report_gaps(periods: Integers, step: str, context: Context) -> None:
    seen = distinct(periods)
    gaps, span = np.diff(seen), int(seen[-1]) + 1
    if span == len(seen):
        return
    widest = int(np.argmax(gaps))
    ends = f"{context.first(periods == seen[widest])} to {context.first(periods == seen[widest + 1])}"
    holes = (
        f"with a step of {step}, {span - len(seen):,} of {span:,} periods have no rows, and lags "
        f"do not reach across them. The widest gap is from {ends}."
    )
    is_irregular = 2 * int(np.sum(gaps == 1)) < len(gaps)
    is_hopeless = is_irregular and span > _HOPELESS_PERIODS_PER_VALUE * len(seen) and context.step is None
    if is_hopeless or span > _MOST_PERIODS:
        raise context.error(f"the values are not evenly spaced: {holes} {STEP_ADVICE}")
    if is_irregular or span > 2 * len(seen):
        context.warn("calendar_irregular", f"{holes} {STEP_ADVICE}")
    else:
        context.note("calendar_gaps", holes)
