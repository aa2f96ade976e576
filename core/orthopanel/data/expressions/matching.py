"""Gives the keys of two tables one type, so that equal keys match however each file stores them."""

from functools import partial

import polars as pl

from orthopanel.data.expressions import contents, conversions
from orthopanel.data.expressions.coercion import Coercion
from orthopanel.data.expressions.program import Program
from orthopanel.data.expressions.scope import Scope
from orthopanel.data.expressions.terms import INT64_BOUND, Kind, TypedTerm
from orthopanel.errors import ConfigError, DataError

Side = tuple[Coercion, TypedTerm]


def matching_keys(key: str, ours: tuple[Scope, str], theirs: tuple[Scope, str]) -> tuple[Program, Program]:
    """For a column of each table, the program that gives its keys."""
    sides: list[Side] = []
    for scope, name in (ours, theirs):
        to = Coercion(key, name, scope)
        sides.append((to, to.terms.column(name, scope.columns[name])))
    try:
        left, right = _reconciled(sides)
    except ConfigError:
        shown = " and ".join(f"{to.example(term)}, which is {term.kind.value}," for to, term in sides)
        raise DataError(f"{key}: {shown} cannot be matched. Check `by`, or store both as one type.") from None
    return sides[0][0].terms.program(left), sides[1][0].terms.program(right)


def _reconciled(sides: list[Side]) -> list[TypedTerm]:
    kinds = {term.kind for _, term in sides}
    if Kind.NULL in kinds or Kind.OTHER in kinds:
        raise ConfigError
    if _are_dates(sides):
        ours, theirs = (to.moment(term) for to, term in sides)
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
    return to.words(to.number(term))
