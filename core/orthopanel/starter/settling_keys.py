"""Settles the time and the unit, and whether rows must be summed to make a panel."""

from orthopanel.errors import DataError
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, distinct_rows, names_of
from orthopanel.starter.grain import Grain, LinePrices, SoldRows
from orthopanel.starter.groups import is_fixed_within
from orthopanel.starter.key_columns import LEAST_FILLED_GRID, filled_share, find_time, find_unit
from orthopanel.starter.lines import find_outlet, find_product, repeats_of_lines, starts_again
from orthopanel.starter.measures import is_price
from orthopanel.starter.questions import RoleEvidence
from orthopanel.starter.roles import CHOSEN, MEASURES, RoleFinder
from orthopanel.starter.scales import is_amount
from orthopanel.starter.summing import propose_summing
from orthopanel.starter.times import moments_of


def settle_keys(roles: RoleFinder) -> None:
    times, stated = roles.times(), roles.stated("unit")
    found, evidence = (_can_be_summed(roles) and roles.lines_by_marks()) or (RoleEvidence(None, ""), None)
    if not evidence and "time" not in roles.given:
        found = find_time(times, roles.timeless(), stated, roles.sample.calendar)
    chosen = roles.settle("time", found)
    if chosen is None:
        return
    if not chosen:
        roles.proposal.roles["unit"] = RoleEvidence(
            names_of(stated), CHOSEN if stated else "each row stands alone"
        )
        return
    time = next((each for each in times if each.column.name == chosen[0]), None)
    if time and time.expression:
        roles.sample.derive(chosen[0], time.expression)
        roles.used += time.parts
    if time:
        roles.proposal.calendar_format = time.format
        roles.sample.calendar = time.options(roles.sample.calendar)
    if not evidence:
        # Only whole periods can show whether a unit has one row in each.
        roles.sample.keep_together(time.parts[1:] if time and time.parts else chosen)
    _settle_unit(roles, chosen[0], evidence)


def _can_be_summed(roles: RoleFinder) -> bool:
    if len(roles.measured) < len(MEASURES):
        return False
    outcome, treatment = (roles.sample[roles.measured[role]] for role in MEASURES)
    if treatment.is_called(named.LOGARITHM) or is_price(outcome):
        return False
    return treatment.is_number and is_amount(outcome, is_price(treatment))


def _settle_unit(roles: RoleFinder, time: str, evidence: str | None) -> None:
    summable = _can_be_summed(roles)
    found = RoleEvidence(None, "")
    if not evidence:
        if "unit" not in roles.given or summable:
            stated = roles.stated("unit")
            found = find_unit(roles.sample[time], [*stated, *roles.timeless()])
        evidence = _lines_by_repeats(roles, time, found) if summable else None
    if evidence:
        _refuse_split_time(roles, roles.sample[time])
        _sum_lines(roles, time, evidence)
    elif (unit := roles.settle("unit", found)) is not None:
        roles.sample.keep_together(unit)
        if summable and not roles.sample[time].expression:
            _sum_days(roles, time, unit)


def _lines_by_repeats(roles: RoleFinder, time: str, found: RoleEvidence) -> str | None:
    when, stated = roles.sample[time], roles.stated("unit")
    if stated and distinct_rows([*stated, when]) == len(when.values):
        return None
    product = find_product([*stated, *roles.timeless()], _price(roles))
    if product is None:
        return None
    if found.columns is None:
        outlet = find_outlet([*stated, *roles.timeless()])
        sold = [outlet, product] if outlet else [product]
        return repeats_of_lines(when, sold, roles.sample[roles.measured["outcome"]])
    unit = [roles.sample[name] for name in found.columns]
    # Among sparse lines, a buyer and a day can identify the rows by chance.
    has_buyer = any(column.is_called(named.BUYER) for column in unit)
    is_of_buyers = has_buyer or not is_fixed_within(product, unit)
    if unit and not stated and is_of_buyers and filled_share(unit, when) < LEAST_FILLED_GRID:
        return f"each is one {product.name} that was bought, and they make no regular panel"
    return None


def _refuse_split_time(roles: RoleFinder, time: ColumnProfile) -> None:
    outer = starts_again(time, [each.column for each in roles.times() if not each.expression])
    if time.expression or outer:
        split = f"{time.name} starts again in each {outer.name}" if outer else f"their time is {time.sql}"
        raise DataError(
            f"The rows are sale lines, but {split}, and data.aggregate needs the time in one column. "
            "Add a column of dates to the file, or one of numbers such as 202301."
        )


def _sum_lines(roles: RoleFinder, time: str, evidence: str) -> None:
    stated = roles.given.get("unit")
    product = None if stated else find_product(roles.timeless(), _price(roles))
    unit = stated or ([product.name] if product else [])
    roles.sample.keep_together(unit)
    sales = _sales(roles, time)
    outlet = None if stated else find_outlet(roles.timeless())
    grain = sales.grain([roles.sample[name] for name in unit], outlet)
    reason = (
        "it says what was sold" if product else "no column says what was sold, so it is taken to be one thing"
    )
    if outlet in grain.unit:
        reason = "they say where and what was sold" if product else f"{reason}, in each {outlet.name}"
    elif outlet:
        reason += f"; each {outlet.name} sells too seldom to be kept apart"
    candidates = names_of([column for column in roles.timeless() if column.is_label])
    chosen = roles.settle("unit", RoleEvidence(names_of(grain.unit), reason, candidates)) or []
    if chosen != names_of(grain.unit):
        roles.sample.keep_together(chosen)
        sales = _sales(roles, time)
        grain = sales.grain([roles.sample[name] for name in chosen], None)
    _sum(roles, f"the rows are sale lines, since {evidence}", grain, sales.line_prices(grain))


def _sum_days(roles: RoleFinder, time: str, unit: list[str]) -> None:
    keys = [roles.sample[name] for name in unit]
    # Repeated rows are for `check` to refuse, not for a sum to hide.
    if not _price(roles) or distinct_rows([*keys, roles.sample[time]]) < roles.sample.frame.height:
        return
    sales = _sales(roles, time)
    if evidence := sales.idle_days(keys):
        _sum(roles, evidence, sales.grain(keys, None), None)


def _sum(roles: RoleFinder, evidence: str, grain: Grain, prices: LinePrices | None) -> None:
    measures = roles.sample[roles.measured["outcome"]], roles.sample[roles.measured["treatment"]]
    # The traits of a buyer, or of an outlet that is summed over, say nothing of a period.
    others = [c for c in roles.free() if c.name not in roles.traits or is_fixed_within(c, grain.unit)]
    roles.proposal.summing = propose_summing(evidence, grain, measures, others, prices)


def _sales(roles: RoleFinder, time: str) -> SoldRows:
    when = roles.sample[time]
    measures = (roles.sample[roles.measured[role]] for role in MEASURES)
    return SoldRows(when, moments_of(when, roles.sample.calendar), *measures)


def _price(roles: RoleFinder) -> ColumnProfile | None:
    treatment = roles.sample[roles.measured["treatment"]]
    return treatment if treatment.is_called(named.PRICE) else None
