"""The typing rules: which types each SQL operator and function needs, and what it computes from them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import polars as pl

from orthopanel.config.expression_syntax import MATCHES, Node
from orthopanel.data.calendar.zones import in_zone
from orthopanel.data.expressions import conversions
from orthopanel.data.expressions.coercion import Coercion
from orthopanel.data.expressions.conversions import CANCELLED_AMOUNT, CANCELLED_SHARE
from orthopanel.data.expressions.terms import INT64_BOUND, Kind, TypedTerm, constant, run_sql
from orthopanel.data.expressions.unifying import for_choice, for_equality, for_order, in_one_precision
from orthopanel.data.sources.dtypes import POLARS_FAILURES

Need = Callable[[Coercion, TypedTerm], TypedTerm]
_INT128_BOUND = 2**126
# These give one of their operands, or its negative.
_CHOICES = {"case", "if", "coalesce", "ifnull", "nullif", "least", "greatest", "abs", "double"}
# A longer choice is made in turns, since each of its operands may take a column of memory.
_OPERANDS_AT_ONCE = 8


def _as_it_is(_: Coercion, term: TypedTerm) -> TypedTerm:
    return term


def _timestamp(to: Coercion, term: TypedTerm) -> TypedTerm:
    """Polars has no hour or epoch of a plain date."""
    term = term if term.dtype == pl.Time else to.date(term)
    return to.terms.convert(term, conversions.on_local_clock) if term.dtype == pl.Date else term


_REAL, _NUMBER, _WHOLE, _STRING = Coercion.real, Coercion.number, Coercion.whole, Coercion.string
# Functions, and the need of each argument. The last need holds for the rest of them.
_SIGNATURES: dict[str, tuple[Need, ...]] = {
    "ln log log2 log10 log1p exp sqrt cbrt pow power erf erfc degrees radians": (_REAL,),
    "sin cos tan cot asin acos atan atan2 sind cosd tand cotd asind acosd atand atan2d": (_REAL,),
    "abs sign ceil ceiling floor round trunc truncate": (_NUMBER,),
    "bit_and bit_or bit_xor bit_not bit_count bitand bitor bitxor bitnot chr make_date": (_WHOLE,),
    "year quarter month week day hour minute second dayofmonth dayofweek dayofyear extract": (_timestamp,),
    "date_part date_trunc date_diff datediff": (_as_it_is, _timestamp),
    "strftime to_char": (_timestamp, _as_it_is),
    "concat concat_ws position strpos starts_with ends_with replace trim ltrim rtrim string_to_array": (
        _STRING,
    ),
    "lower upper initcap reverse length char_length character_length octet_length bit_length": (_STRING,),
    "left right substr substring repeat": (_STRING, _WHOLE),
    "lpad rpad": (_STRING, _WHOLE, _STRING),
    "split_part": (_STRING, _STRING, _WHOLE),
    "regexp_like regexp_matches regexp_extract regexp_substr regexp_replace": (_STRING, _as_it_is),
    "strptime try_strptime to_date date": (_STRING, _as_it_is),
}
_NEEDS = {name: needs for names, needs in _SIGNATURES.items() for name in names.split()}


def type_node(to: Coercion, node: Node, operands: list[TypedTerm]) -> TypedTerm:
    term = _typed(to, node, operands)
    passes_on = (node.kind == "sign" or node.name in _CHOICES) and term.dtype.is_float()
    return replace(term, is_single=True) if passes_on and any(each.is_single for each in operands) else term


def _typed(to: Coercion, node: Node, operands: list[TypedTerm]) -> TypedTerm:
    if node.kind == "column":
        return to.column(node.name)
    if node.kind == "literal":
        return _literal(node)
    if node.kind == "operator":
        return _operator(to, node, *operands)
    if node.kind == "call":
        return _call(to, node, operands)
    if node.kind in ("cast", "try_cast"):
        return _cast(to, node, operands[0])
    if node.kind == "sign":
        signed = operands[0] if operands[0].kind == Kind.DURATION else to.number(operands[0])
        return to.terms.compute(node.template, [signed], node.text, keeps_nan=True, bound=signed.bound)
    if node.kind == "equal":
        operands = in_one_precision(to, for_equality(to, operands))
    elif node.kind == "order":
        operands = in_one_precision(to, for_order(to, operands))
    elif node.kind == "case":
        return _in_turns(to, node, _branches(to, operands))
    elif node.kind == "not" and operands[0].kind == Kind.NUMBER:
        return to.terms.compute("{0} = 0", operands, node.text)
    elif node.kind in ("not", "truth"):
        operands = [to.boolean(operands[0])]
    return to.terms.compute(node.template, operands, node.text)


@cache
def spans_rows(function: str) -> bool:
    """Polars is asked about the functions that are not listed here, since it gains new ones."""
    if function in _NEEDS or function == "columns":
        return function == "columns"
    for arguments in ("x", "x, y", "x, 0.5", "x, ','", ""):
        for dtype in (pl.Float64, pl.String, pl.Datetime):
            schema = {"x": dtype, "y": dtype}
            try:
                meta = pl.sql_expr(f"{function}({arguments})").meta
                keeps_rows = not meta.root_names() or meta.is_length_preserving(schema=schema)
                return not (meta.is_row_separable(schema=schema) and keeps_rows)
            except POLARS_FAILURES:
                continue
    return False


def _literal(node: Node) -> TypedTerm:
    spelling = node.name
    if spelling.startswith("interval"):
        # A number of months has no value of its own.
        return TypedTerm(pl.Duration("us"), node.text, sql=spelling)
    if spelling[0].isdigit() or spelling[0] == ".":
        is_whole = spelling.isdigit() and len(spelling) < len(str(_INT128_BOUND))
        values = pl.Series([int(spelling)], dtype=pl.Int128) if is_whole else pl.Series([float(spelling)])
    elif spelling[0] == "'":
        values = pl.Series([spelling[1:-1].replace("''", "'")])
    else:
        values = run_sql(spelling)
    return constant(values, node.text, spelling)


def _operator(to: Coercion, node: Node, left: TypedTerm, right: TypedTerm) -> TypedTerm:
    operands = [left, right]
    if node.name in ("+", "-", "*", "/", "//", "%"):
        return _arithmetic(to, node, node.name, left, right)
    if node.name in ("&", "|", "xor") and left.kind == right.kind == Kind.NUMBER:
        operands = [to.whole(term) for term in operands]
    elif node.name in ("and", "or", "&", "|", "xor"):
        operands = [to.boolean(term) for term in operands]
    elif node.name in ("||", *MATCHES):
        operands = [to.string(term) for term in operands]
    return to.terms.compute(node.template, operands, node.text)


def _arithmetic(to: Coercion, node: Node, operator: str, left: TypedTerm, right: TypedTerm) -> TypedTerm:
    """Whole numbers stay exact, in 128 bits if need be. Where even those could overflow, they are floats."""
    template = f"{{0}} {operator} {{1}}"
    if operator in "+-" and (to.is_dated(left) or (to.is_dated(right) and operator == "+")):
        return _in_time(to, node, operator, left, right)
    durations = [term.kind == Kind.DURATION for term in (left, right)]
    if all(durations) or (durations[0] and operator in "*/") or (durations[1] and operator == "*"):
        scaled = [term if term.kind == Kind.DURATION else to.number(term) for term in (left, right)]
        return to.terms.compute(template, scaled, node.text)
    left, right = to.number(left), to.number(right)
    if operator in ("//", "%"):
        return to.terms.compute(f"{{0}} {operator} NULLIF({{1}}, 0)", [left, right], node.text)
    bound = left.bound * right.bound if operator == "*" else left.bound + right.bound
    if operator != "/" and left.dtype.is_integer() and right.dtype.is_integer() and bound < _INT128_BOUND:
        width = "BIGINT" if bound < INT64_BOUND else "HUGEINT"
        exact = f"CAST({{0}} AS {width}) {operator} CAST({{1}} AS {width})"
        return to.terms.compute(exact, [left, right], node.text, bound=bound)
    if operator == "/" and right.dtype.is_float():
        right = to.terms.convert(right, conversions.without_negative_zero)
    if operator in "+-" and not (left.is_constant or right.is_constant):
        error = f"LEAST({CANCELLED_SHARE:e} * ABS({{0}}), {CANCELLED_AMOUNT:e})"
        template = f"CASE WHEN ABS({template}) < {error} THEN 0e0 ELSE {template} END"
    return to.terms.compute(template, [to.real(left), to.real(right)], node.text, keeps_nan=True)


def _in_time(to: Coercion, node: Node, operator: str, left: TypedTerm, right: TypedTerm) -> TypedTerm:
    """A date less a date, or a date and a length of time. A number counts days on the local clock."""

    def computed(*operands: TypedTerm) -> TypedTerm:
        return to.terms.compute(f"{{0}} {operator} {{1}}", operands, node.text)

    if not to.is_dated(left):
        left, right = right, left
    start = to.date(left)
    zone = getattr(start.dtype, "time_zone", None)
    if operator == "-" and to.is_dated(right):
        ends = [start, to.date(right, left)]
        if zone and zone == getattr(ends[1].dtype, "time_zone", None):
            ends = [to.terms.convert(term, conversions.on_local_clock) for term in ends]
        return computed(*to.on_one_clock(ends))
    if right.kind == Kind.DURATION:
        return computed(start, right)
    days = to.number(right)
    if start.dtype == pl.Date and days.dtype.is_integer():
        return computed(start, to.cast(days, "BIGINT"))
    moved = computed(
        to.terms.convert(start, conversions.on_local_clock),
        to.terms.convert(to.real(days), conversions.days_as_durations),
    )
    return to.terms.convert(moved, partial(in_zone, zone)) if zone else moved


def _in_turns(to: Coercion, node: Node, operands: list[TypedTerm]) -> TypedTerm:
    """A choice among the last few operands becomes the last operand, which in a CASE is the ELSE."""

    def chosen(terms: list[TypedTerm]) -> TypedTerm:
        slots = [f"{{{place}}}" for place in range(len(terms))]
        if node.kind != "case":
            return to.terms.compute(f"{node.name}({', '.join(slots)})", terms, node.text)
        branches = " ".join(
            f"WHEN {when} THEN {then}" for when, then in zip(slots[::2], slots[1::2], strict=False)
        )
        otherwise = f"ELSE {slots[-1]}" if len(terms) % 2 else ""
        return to.terms.compute(f"CASE {branches} {otherwise} END", terms, node.text)

    for first in reversed(range(_OPERANDS_AT_ONCE, len(operands) - 1, _OPERANDS_AT_ONCE)):
        operands = [*operands[:first], chosen(operands[first:])]
    return chosen(operands)


def _branches(to: Coercion, operands: list[TypedTerm]) -> list[TypedTerm]:
    """Each condition is followed by its value. A last value without one is the ELSE."""
    conditions = range(0, len(operands) - 1, 2)
    values = iter(for_choice(to, [term for place, term in enumerate(operands) if place not in conditions]))
    return [to.boolean(term) if place in conditions else next(values) for place, term in enumerate(operands)]


def _call(to: Coercion, node: Node, operands: list[TypedTerm]) -> TypedTerm:
    name, count = node.name, len(operands)
    if name in ("mod", "div") and count == 2:
        return _arithmetic(to, node, "%" if name == "mod" else "//", *operands)
    if name == "nullif" and count == 2:
        same = to.terms.compute("{0} = {1}", in_one_precision(to, for_equality(to, operands)), node.text)
        return to.terms.compute("CASE WHEN {0} THEN NULL ELSE {1} END", [same, operands[0]], node.text)
    if name in ("date", "to_date") and count == 1:
        return replace(to.terms.convert(to.date(operands[0]), conversions.as_dates), text=node.text)
    if name in ("coalesce", "ifnull"):
        return _in_turns(to, node, for_choice(to, operands))
    if name in ("least", "greatest"):
        return _in_turns(to, node, for_order(to, operands))
    if name == "if":
        operands = _branches(to, operands)
    elif needs := _NEEDS.get(name):
        operands = [needs[min(place, len(needs) - 1)](to, term) for place, term in enumerate(operands)]
    return to.terms.compute(node.template, operands, node.text)


def _cast(to: Coercion, node: Node, term: TypedTerm) -> TypedTerm:
    """A cast says what is meant, so only text and its spellings need care. TRY_CAST lets words be missing."""
    target = run_sql(node.template.format("NULL")).dtype
    if target == pl.String:
        term = to.string(term)
    elif term.dtype == pl.Datetime and target.is_temporal() and not getattr(target, "time_zone", None):
        # Polars would read the clock in UTC.
        term = to.terms.convert(term, conversions.on_local_clock)
    elif term.kind == Kind.TEXT and (node.kind == "cast" or term.codes):
        if target.is_numeric() and not term.is_constant:
            term = to.date(term) if to.is_dated(term) else to.number(term)
        elif target in (pl.Date, pl.Datetime):
            term = term if term.dtype == pl.Time else to.date(term)
    return to.terms.compute(node.template, [term], node.text)
