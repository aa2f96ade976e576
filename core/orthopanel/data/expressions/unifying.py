"""Bring several operands to one type: to compare them, to choose one of them, or to match a join's keys."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import polars as pl

from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.calendar import build_calendar
from orthopanel.data.calendar.zones import have_zone
from orthopanel.data.expressions import contents, conversions
from orthopanel.data.expressions.coercion import Coercion
from orthopanel.data.expressions.scope import Scope
from orthopanel.data.expressions.terms import INT64_BOUND, Kind, Program, Step, TypedTerm, constant
from orthopanel.errors import ConfigError, DataError

Side = tuple[Coercion, TypedTerm]


def in_one_precision(to: Coercion, terms: list[TypedTerm]) -> list[TypedTerm]:
    """Stata's default type holds 2.99 as 2.99000001, and so must whatever it is compared with."""
    if not any(term.is_single for term in terms):
        return terms
    rounded = partial(to.terms.convert, function=conversions.in_single_precision)
    return [
        replace(rounded(term), may_be_nan=term.may_be_nan) if term.dtype.is_float() else term
        for term in terms
    ]


def for_equality(to: Coercion, terms: list[TypedTerm]) -> list[TypedTerm]:
    """Labels may mix codes and words, as 85123 and POST, so a word is unequal to a number and no error."""
    kinds, texts = _kinds(terms), [term for term in terms if term.kind == Kind.TEXT]
    columns = [term for term in texts if not term.is_constant]
    if kinds == {Kind.TEXT} or kinds == {Kind.TEXT, Kind.DATE}:
        return _as_dates(to, terms) if _are_equal_as_dates(to, terms) else [to.string(term) for term in terms]
    if kinds - {Kind.BOOLEAN} != {Kind.TEXT, Kind.NUMBER} or not columns or any(map(to.is_dated, columns)):
        return for_order(to, terms)
    if any(term.codes for term in columns):
        codes = {label: code for term in columns for label, code in (term.codes or {}).items()}
        coded = [constant(pl.Series([codes[t.value]]), t.text) if t.value in codes else t for t in terms]
        return for_order(to, coded)
    for term in columns:
        found = to.numbers_in(term)
        if found and not found.has_words and len(texts) == 1:
            return for_order(to, terms)
        if not found and not contents.has_a_number(to.values(term)):
            raise to.refusal(
                f"{to.example(term)} holds no numbers, and is compared with one. Put text in single quotes."
            )
    return [_respelled(to, term) for term in terms]


def for_order(to: Coercion, terms: list[TypedTerm]) -> list[TypedTerm]:
    kinds = _kinds(terms)
    texts = [term for term in terms if term.kind == Kind.TEXT]
    columns = [term for term in texts if not term.is_constant]
    if Kind.OTHER in kinds or kinds in ({Kind.BOOLEAN}, {Kind.DURATION}):
        return terms
    if kinds == {Kind.BOOLEAN, Kind.TEXT} and columns and not any(map(to.numbers_in, columns)):
        return [to.boolean(term) for term in terms]
    if kinds == {Kind.TEXT}:
        if columns and all(map(to.numbers_in, texts)):
            return [to.number(term) for term in terms]
        if len(columns) == 1 and columns[0].is_time and not to.is_dated(columns[0]):
            return _as_periods(to, terms, columns[0])
        return _as_dates(to, terms) if any(map(to.is_dated, columns)) else terms
    # A constant number beside a date is refused as one: 2022 and 2022-01-01, unquoted, are both numbers.
    has_constant_number = any(term.is_constant and term.kind == Kind.NUMBER for term in terms)
    if any(map(to.is_dated, terms)) and not has_constant_number:
        return _as_dates(to, terms)
    return [to.number(term) for term in terms]


def for_choice(to: Coercion, terms: list[TypedTerm]) -> list[TypedTerm]:
    """Where words stand beside numbers or dates, the choice is between labels."""
    kinds, texts = _kinds(terms), [term for term in terms if term.kind == Kind.TEXT]
    if Kind.OTHER in kinds or len(kinds) <= 1:
        return to.on_one_clock(terms)
    if Kind.DATE in kinds:
        has_words = not all(map(to.is_dated, texts))
    else:
        found = [to.numbers_in(term) for term in texts if not term.codes]
        has_words = any(each is None or each.has_words or each.padded for each in found)
    return [to.string(term) for term in terms] if has_words else for_order(to, terms)


def _kinds(terms: list[TypedTerm]) -> set[Kind]:
    return {term.kind for term in terms} - {Kind.NULL}


def _as_dates(to: Coercion, terms: list[TypedTerm]) -> list[TypedTerm]:
    beside = next((term for term in terms if not term.is_constant), None)
    return to.on_one_clock([to.date(term, beside) for term in terms])


def _are_equal_as_dates(to: Coercion, terms: list[TypedTerm]) -> bool:
    """Whether dates are meant, so that 1/3/2022 equals 2022-01-03. Otherwise spellings are compared."""
    constants = [term for term in terms if term.is_constant and term.kind == Kind.TEXT]
    others = [term for term in terms if not term.is_constant or term.kind == Kind.DATE]
    if any(not any(map(str.isdigit, term.value)) for term in constants):
        return False
    try:
        return any(map(to.is_dated, others))
    except DataError:
        # Part numbers can look like dates. Only a date that is spelled unlike all of them needs them read.
        known = pl.concat(to.values(others[0]))
        if any(term.value not in known and to.date_constant(term, None) for term in constants):
            raise
        return False


def _as_periods(to: Coercion, terms: list[TypedTerm], time: TypedTerm) -> list[TypedTerm]:
    """Week codes and counters name no day, but the calendar orders them: wave 9 is before wave 10."""
    constants = pl.Series([term.value for term in terms if term.is_constant], dtype=pl.String).drop_nulls()
    period_of = _period_of(pl.concat([*to.values(time), constants]).alias(time.text), to.scope.calendar)
    return [to.terms.convert(term, period_of) if term.kind == Kind.TEXT else term for term in terms]


def _period_of(spellings: pl.Series, calendar: CalendarOptions) -> Callable[[pl.Series], pl.Series]:
    values = spellings.unique(maintain_order=True)
    periods = build_calendar(values, calendar.model_copy(update={"step": "observed"})).periods
    return partial(conversions.looked_up, dict(zip(values, periods, strict=True)), pl.Int64())


def matching_keys(key: str, ours: tuple[Scope, str], theirs: tuple[Scope, str]) -> tuple[Program, Program]:
    """For a column of each table, the program that gives its keys."""
    sides = [_side(key, scope, name, scope.calendar) for scope, name in (ours, theirs)]
    try:
        left, right = _reconciled(sides)
    except ConfigError:
        raise _mismatch(key, sides, "matched. Check `by`") from None
    return sides[0][0].terms.program(left), sides[1][0].terms.program(right)


def matching_times(key: str, ours: tuple[Scope, str], theirs: tuple[Scope, str]) -> tuple[Program, Program]:
    """As `matching_keys`, for two time columns. The results are in the order of time, on one scale."""
    calendars = [scope.calendar for scope, _ in (ours, theirs)]
    for scope, name in (ours, theirs):
        scope.mark_time(name)
    if all(has_zone(*side) for side in (ours, theirs)):
        calendars = [each.model_copy(update={"timezone": "UTC"}) for each in calendars]
    own, other = _side(key, *ours, calendars[0]), _side(key, *theirs, calendars[1])
    if calendars[0].format != "auto":
        # The tables may share a format. A pattern that fits is proof, whereas any number is a serial date.
        alike = _side(key, *theirs, calendars[1].model_copy(update={"format": calendars[0].format}))
        trials = (alike, other) if "%" in calendars[0].format else (other, alike)
        other = next((side for side in trials if _has_dates(side)), other)
    sides = [own, other]
    dated = [term.kind == Kind.DATE or to.dates_in(term) is not None for to, term in sides]
    if all(dated):
        terms = [to.terms.convert(to.date(term), conversions.on_local_clock) for to, term in sides]
    elif any(dated) and not _are_numbers_alike(sides):
        raise _mismatch(key, sides, "put in order, since only one holds dates. Check `as_of`")
    elif all(term.dtype.is_integer() for _, term in sides):
        terms = [to.cast(term, "BIGINT") for to, term in sides]
    else:
        spelled = [(to, to.string(term)) for to, term in sides]
        values = pl.concat(each for to, term in spelled for each in to.values(term))
        period_of = _period_of(values.alias(own[1].text), calendars[0])
        terms = [to.terms.convert(term, period_of) for to, term in spelled]
    return own[0].terms.program(terms[0]), other[0].terms.program(terms[1])


def has_zone(scope: Scope, name: str) -> bool:
    first = next(contents.present(scope.values_of(Program([Step(name)]))), None)
    return first is not None and have_zone(first, scope.calendar)


def _side(key: str, scope: Scope, name: str, calendar: CalendarOptions) -> Side:
    scope = copy(scope)
    scope.calendar = calendar
    to = Coercion(key, name, scope)
    return to, to.column(name)


def _mismatch(key: str, sides: list[Side], problem: str) -> DataError:
    shown = " and ".join(f"{to.example(term)}, which is {term.kind.value}," for to, term in sides)
    return DataError(f"{key}: {shown} cannot be {problem}, or store both as one type.")


def _has_dates(side: Side) -> bool:
    try:
        return side[1].kind == Kind.DATE or side[0].dates_in(side[1]) is not None
    except DataError:
        return False


def _are_numbers_alike(sides: list[Side]) -> bool:
    """Of as many digits. A few week codes, such as 202301 and 202305, pass for months."""
    if any(term.kind != Kind.NUMBER for _, term in sides):
        return False
    return (
        len({len(f"{each[0]:.0f}") for to, term in sides for each in contents.present(to.values(term))}) == 1
    )


def _reconciled(sides: list[Side]) -> list[TypedTerm]:
    kinds = {term.kind for _, term in sides}
    if Kind.NULL in kinds or Kind.OTHER in kinds:
        raise ConfigError
    if _are_dates(sides):
        ours, theirs = (to.date(term) for to, term in sides)
        # A table with one row a day is matched by the day, whatever the time of a sale.
        daily = not any(map(contents.has_times, sides[1][0].values(theirs)))
        zoned = all(getattr(term.dtype, "time_zone", None) for term in (ours, theirs))
        clock = conversions.as_dates if daily else conversions.in_utc if zoned else conversions.on_local_clock
        return [sides[0][0].terms.convert(ours, clock), sides[1][0].terms.convert(theirs, clock)]
    if kinds == {Kind.TEXT} and not any(_needs_codes(*pair) for pair in (sides, sides[::-1])):
        return [term for _, term in sides]
    if any(_has_words(to, term) for to, term in sides):
        return [_respelled(to, term) for to, term in sides]
    numbers = [(to, to.number(term)) for to, term in sides]
    if all(term.dtype.is_float() for _, term in numbers):
        return [term for _, term in numbers]
    is_wide = any(term.bound > INT64_BOUND for _, term in numbers)
    exactly = partial(conversions.exactly_as, pl.Int128() if is_wide else pl.Int64())
    return [to.terms.convert(term, exactly) for to, term in numbers]


def _are_dates(sides: list[Side]) -> bool:
    if any(term.kind != Kind.TEXT for _, term in sides):
        return any(to.is_dated(term) for to, term in sides)
    try:
        return all(to.is_dated(term) for to, term in sides)
    except DataError:
        # Part numbers can look like dates. As text, they match where they are spelled alike.
        return False


def _needs_codes(labelled: Side, other: Side) -> bool:
    """Whether one side has value labels and the other has numbers, stored as text."""
    return bool(labelled[1].codes and not other[1].codes and other[0].numbers_in(other[1]))


def _has_words(to: Coercion, term: TypedTerm) -> bool:
    if term.kind != Kind.TEXT or term.codes:
        return False
    found = to.numbers_in(term)
    if found is None and not contents.has_a_number(to.values(term)):
        raise ConfigError
    return found is None or found.has_words


def _respelled(to: Coercion, term: TypedTerm) -> TypedTerm:
    if term.kind == Kind.TEXT and not term.codes:
        return to.terms.convert(term, conversions.respelled)
    return to.string(to.number(term))
