"""Convert an operand to the type that an operation needs, or say why it cannot have that type."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import polars as pl

from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.calendar.building import dates_of
from orthopanel.data.calendar.numbers import serial_reading
from orthopanel.data.calendar.zones import localised
from orthopanel.data.expressions import contents, conversions
from orthopanel.data.expressions.scope import Scope
from orthopanel.data.expressions.terms import INT64_BOUND, Kind, Terms, TypedTerm, constant
from orthopanel.data.sources.spellings import FALSE_WORDS, TRUE_WORDS
from orthopanel.errors import ConfigError, DataError


class Coercion:
    def __init__(self, key: str, text: str, scope: Scope) -> None:
        self.key, self.text, self.scope, self.terms = key, text, scope, Terms()
        self._numbers: dict[int | None, contents.Numbers | None] = {}
        self._dates: dict[int | None, contents.Dates | None] = {}

    def refusal(self, problem: str) -> ConfigError:
        return ConfigError(f"{self.key}: in '{self.text}', {problem}")

    def column(self, name: str) -> TypedTerm:
        term = self.terms.column(name, self.scope.columns[name])
        if term.dtype != pl.Datetime or self.scope.calendar.timezone is None:
            return term
        return replace(
            self.terms.convert(term, partial(localised, self.calendar_for(term))), column=term.column
        )

    def values(self, term: TypedTerm) -> Iterator[pl.Series]:
        if term.is_constant:
            return iter([pl.Series([term.value])])
        return self.scope.values_of(self.terms.program(term))

    def example(self, term: TypedTerm) -> str:
        """The term, with one of its values if it is no constant."""
        is_plain = not term.is_constant and term.kind not in (Kind.OTHER, Kind.DURATION)
        first = next(contents.present(self.values(term)), None) if is_plain else None
        return term.text if first is None else f"{term.text} (such as {conversions.spelled(first)[0][:60]})"

    def numbers_in(self, term: TypedTerm) -> contents.Numbers | None:
        if term.is_constant or term.place not in self._numbers:
            self._numbers[term.place] = contents.numbers_in(self.values(term))
        return self._numbers[term.place]

    def calendar_for(self, term: TypedTerm) -> CalendarOptions:
        return self.scope.calendar if term.is_time else self.scope.calendar.for_other_columns

    def dates_in(self, term: TypedTerm) -> contents.Dates | None:
        if term.is_constant or term.place not in self._dates:
            options = self.calendar_for(term)
            self._dates[term.place] = contents.dates_in(self.values(term), term.text, options, term.is_time)
        return self._dates[term.place]

    def is_dated(self, term: TypedTerm) -> bool:
        """Whether it is a date, or text that is dates rather than numbers."""
        if term.kind != Kind.TEXT or term.codes:
            return term.kind == Kind.DATE
        first = next(contents.present(self.values(term)), None)
        return first is not None and not contents.numbers_in([first]) and self.dates_in(term) is not None

    def cast(self, term: TypedTerm, sql_type: str) -> TypedTerm:
        return self.terms.compute(f"CAST({{0}} AS {sql_type})", [term], term.text)

    def number(self, term: TypedTerm) -> TypedTerm:
        if self.is_dated(term):
            raise self.refusal(
                f"{term.text} is a date, and is used as a number. Write a date in quotes, as in "
                f"'2022-01-31', or take a part of it, as in year({term.text})."
            )
        if term.kind == Kind.TEXT and term.is_constant and term.value.lower() in (*TRUE_WORDS, *FALSE_WORDS):
            term = self.boolean(term)
        if term.kind in (Kind.BOOLEAN, Kind.NULL):
            return self.terms.compute("CAST({0} AS BIGINT)", [term], term.text, bound=1)
        if term.kind == Kind.DURATION:
            return self.terms.convert(term, conversions.as_days)
        if term.kind == Kind.OTHER:
            raise self.refusal(f"{term.text} holds {term.dtype} values, and is used as a number.")
        return self._text_as_number(term) if term.kind == Kind.TEXT else term

    def _text_as_number(self, term: TypedTerm) -> TypedTerm:
        if codes := term.codes:
            dtype = pl.Int64() if all(isinstance(code, int) for code in codes.values()) else pl.Float64()
            return self.terms.convert(term, partial(conversions.looked_up, codes, dtype))
        found = self.numbers_in(term)
        if term.is_constant and found is None:
            raise self.refusal(
                f"{term.text} is text, and is used as a number. A column's name takes double quotes."
            )
        if found and found.largest_whole is not None:
            return self.terms.convert(
                term, conversions.text_as_integers, max(found.largest_whole, INT64_BOUND)
            )
        return self.terms.convert(term, partial(conversions.text_as_floats, self.key, term.text))

    def real(self, term: TypedTerm) -> TypedTerm:
        term = self.number(term)
        return term if term.dtype.is_float() else self.cast(term, "DOUBLE")

    def whole(self, term: TypedTerm) -> TypedTerm:
        term = self.number(term)
        return self.cast(term, "BIGINT") if term.dtype.is_float() else term

    def boolean(self, term: TypedTerm) -> TypedTerm:
        if term.kind in (Kind.BOOLEAN, Kind.NULL):
            return term if term.kind == Kind.BOOLEAN else self.cast(term, "BOOLEAN")
        if term.kind not in (Kind.NUMBER, Kind.TEXT) or not (
            term.column or term.is_constant or term.kind == Kind.TEXT
        ):
            raise self.refusal(
                f"{term.text} is {term.kind.value}, not true or false. Compare it with something."
            )
        term = self.number(term) if term.codes else term
        return self.terms.convert(term, partial(conversions.as_booleans, f"{self.key}: {term.text}"))

    def string(self, term: TypedTerm) -> TypedTerm:
        if term.dtype == pl.Datetime and not term.is_constant and self._is_days(term):
            term = self.terms.convert(term, conversions.as_dates)
        is_spelled = term.kind in (Kind.NUMBER, Kind.BOOLEAN, Kind.DATE)
        return self.terms.convert(term, conversions.spelled) if is_spelled else term

    def _is_days(self, term: TypedTerm) -> bool:
        """pandas and Stata store a date as its midnight."""
        return term.column is not None and not any(map(contents.has_times, self.values(term)))

    def date(self, term: TypedTerm, beside: TypedTerm | None = None) -> TypedTerm:
        """A constant may be spelled like the values of the column `beside` it."""
        if term.kind in (Kind.DATE, Kind.NULL):
            return term if term.kind == Kind.DATE else self.cast(term, "DATE")
        if term.is_constant and term.kind == Kind.TEXT:
            if (found := self.date_constant(term, beside)) is not None:
                return found
        elif not term.is_constant and term.kind in (Kind.TEXT, Kind.NUMBER):
            try:
                dates = self.dates_in(term)
            except DataError:
                self._refuse_serial_dates(term)
                raise
            if dates:
                for note in () if term.is_time else dates.notes:
                    self.scope.note(note)
                return self.terms.convert(term, dates.read)
            self._refuse_serial_dates(term)
        advice = "Write a date in quotes, as in '2022-01-31', and compare a count of periods with a number."
        if self.key == "data.aggregate.period":
            advice = "Set data.calendar.format or, if each value is a period already, remove this key."
        raise self.refusal(f"{self.example(term)} is used as a date, and is none. {advice}")

    def _refuse_serial_dates(self, term: TypedTerm) -> None:
        """A count of days looks like any other count, so its origin must be stated."""
        if self.calendar_for(term).format != "auto":
            return
        first = next(contents.present(self.values(term)), None)
        if first is None or (serial := serial_reading(first.cast(pl.Float64, strict=False))) is None:
            return
        name, example, origin, in_a_day = serial
        if not term.is_time:
            divided = term.text if in_a_day == 1 else f"{term.text} / {in_a_day}"
            advice = f"write DATE '{origin}' + {divided}"
        else:
            advice = f"set data.calendar.format: {name}"
        raise self.refusal(f"{term.text} holds numbers, and is used as a date. If {example}, {advice}.")

    def date_constant(self, term: TypedTerm, beside: TypedTerm | None) -> TypedTerm | None:
        spelling = pl.Series(term.text, [term.value])
        readings = [self.calendar_for(term)]
        if (
            beside is not None
            and beside.kind == Kind.TEXT
            and not spelling.str.contains(contents.ISO_DATE)[0]
        ):
            if any(term.value in values for values in self.values(beside)) and (
                dates := self.dates_in(beside)
            ):
                return constant(dates.read(spelling), term.text)
            readings.insert(0, self.calendar_for(beside))
        for options in readings:
            with suppress(DataError):
                if (found := dates_of(spelling, options)[0]) is not None:
                    return constant(found if contents.has_times(found) else found.dt.date(), term.text)
        return None

    def on_one_clock(self, terms: list[TypedTerm]) -> list[TypedTerm]:
        """A date without a zone is compared with the local clock of one that has a zone."""
        dtypes = [term.dtype for term in terms if term.kind == Kind.DATE]
        if len(set(dtypes)) <= 1:
            return terms
        zoned = all(getattr(dtype, "time_zone", None) for dtype in dtypes)
        clock = conversions.in_utc if zoned else conversions.on_local_clock
        return [self.terms.convert(term, clock) if term.kind == Kind.DATE else term for term in terms]
