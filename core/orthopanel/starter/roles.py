"""Choose the outcome, the treatment, the time and the unit, in that order.

Each comes from a flag, from the user's answer, or from the evidence in the file. If the rows turn out to be
sale lines, an aggregate is proposed that makes them a panel.
"""

from collections.abc import Collection

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import CalendarOptions
from orthopanel.data import vocabulary as named
from orthopanel.data.checks.codes import rounded_code, rounding_warnings
from orthopanel.data.rows import RowSource, column_in
from orthopanel.errors import ConfigError, DataError
from orthopanel.starter.columns import (
    Ask,
    ColumnProfile,
    RoleEvidence,
    SourceSample,
    distinct_keys,
    distinct_rows,
    names_of,
)
from orthopanel.starter.covariates import is_fixed_within
from orthopanel.starter.key_columns import (
    LEAST_FILLED_GRID,
    Time,
    filled_share,
    find_time,
    find_unit,
    time_candidates,
    timestamps_of,
)
from orthopanel.starter.measures import (
    coding_of,
    find_outcome,
    find_revenue,
    find_treatment,
    is_amount,
    is_price,
    names_an_outcome,
)
from orthopanel.starter.promotion_columns import filled_price, find_base_price, find_paid_price
from orthopanel.starter.proposal import Proposal
from orthopanel.starter.sale_lines import (
    Grain,
    LinePrices,
    SoldRows,
    find_named,
    find_product,
    marks_of_lines,
    repeats_of_lines,
    starts_again,
)
from orthopanel.starter.summing import ONE_EACH, propose_summing
from orthopanel.starter.unit_price import find_price_fault, find_quantity_behind

MEASURES = ("outcome", "treatment")
CHOSEN = "you chose it"


class RoleFinder:
    def __init__(
        self,
        source: RowSource,
        traits: Collection[str],
        given: dict[str, list[str]],
        calendar: CalendarOptions,
        ask: Ask | None,
    ) -> None:
        """`given` holds the roles that flags name. `traits` are joined columns fixed in time."""
        self.traits, self._ask = traits, ask
        self.given = {
            role: [column_in(source, name, f"--{role}") for name in names] for role, names in given.items()
        }
        self.used = [name for names in self.given.values() for name in names]
        for name in self.used:
            if self.used.count(name) > 1:
                raise ConfigError(f"'{name}' is given twice. A column can have only one role.")
        measures = [name for role in MEASURES for name in self.given.get(role, [])]
        # Stata's codes for yes and no may be 1 and 2, so there the labels say more.
        numbers = [name for name in measures if not _has_two_answers(source, name)]
        source.declare(labels=self.given.get("unit", []), numbers=numbers)
        self.sample = SourceSample(source, calendar)
        for name in self.used:
            if name not in self.sample.columns:
                source.head(1, [name])
                raise ConfigError(f"'{name}' holds {source.schema[name]} values, not numbers or labels.")
        self.proposal = Proposal(is_sampled=not self.sample.is_whole)
        # The outcome and the treatment as numbers, by their names in the sample.
        self.measured: dict[str, str] = {}
        # The sample's column of prices without a promotion, if it has one.
        self.base_price: str | None = None

    def free(self) -> list[ColumnProfile]:
        return [column for column in self._unused() if not column.numbers_the_rows]

    def _unused(self) -> list[ColumnProfile]:
        return [c for c in self.sample.columns.values() if c.name not in self.used and not c.expression]

    def choose(self, role: str, finding: RoleEvidence) -> list[str] | None:
        if role in self.given:
            finding = RoleEvidence(self.given[role], CHOSEN)
        elif self._ask:
            free = [name for name in self.sample.columns if name not in self.used]
            answer = self._ask(role, finding, list(dict.fromkeys([*free, *finding.candidates])))
            finding = finding if answer == finding.columns else RoleEvidence(answer, CHOSEN)
        self.proposal.roles[role] = finding
        self.used += finding.columns or []
        return finding.columns

    def measure(self, role: str) -> ColumnProfile:
        """The outcome or the treatment, as numbers."""
        return self.sample[self.measured[role]]

    def stated(self, role: str) -> list[ColumnProfile]:
        return [self.sample[name] for name in self.given.get(role, [])]

    def own(self) -> list[ColumnProfile]:
        """The free columns, less those that only describe a product or a store."""
        return [column for column in self.free() if column.name not in self.traits]

    def times(self) -> list[Time]:
        """A counter of rows can be the time of a single series. A joined calendar serves for want of any."""
        columns = self._unused()
        own = [column for column in columns if column.name not in self.traits]
        taken = self.sample.source.columns
        return time_candidates(own, taken) or time_candidates(columns, taken)

    def timeless(self) -> list[ColumnProfile]:
        times = {time.column.name for time in self.times()}
        return [column for column in self.own() if column.name not in times]

    def lines_by_marks(self) -> tuple[RoleEvidence, str] | None:
        """The time of sale lines, and what shows that they are such."""
        times = [time for time in self.times() if not time.expression]
        if "time" in self.given:
            times = [Time(self.sample[name], CHOSEN) for name in self.given["time"]]
        marks = times and marks_of_lines(times[0].column, self._unused(), self.sample.calendar)
        names = [time.column.name for time in times]
        return (RoleEvidence(names[:1], times[0].reason, names), marks) if marks else None

    def refuse_open_roles(self) -> None:
        lines = []
        for role, finding in self.proposal.roles.items():
            if finding.columns is None:
                alternative = ", or say --cross-section" if role in ("unit", "time") else ""
                names = [name for name in finding.candidates if role not in MEASURES or name not in self.used]
                candidates = f" Candidates: {name_some(names, 15)}." if names else ""
                lines.append(
                    f"Cannot tell the {role}: {finding.reason}. "
                    f"Name it with --{role}{alternative}.{candidates}"
                )
        if lines:
            raise ConfigError("\n".join(lines))


def _has_two_answers(source: RowSource, name: str) -> bool:
    if not ColumnProfile(name, source.head(0, [name]).to_series()).is_text:
        return False
    return coding_of(ColumnProfile(name, distinct_keys(source, [name]).to_series())) is not None


def choose_measures(roles: RoleFinder) -> None:
    roles.choose("outcome", _outcome(roles))
    roles.choose("treatment", _treatment(roles))
    for role in MEASURES:
        _as_numbers(roles, role)
    if "treatment" in roles.measured and (price := _price(roles)):
        base = find_base_price(roles.free(), price)
        roles.base_price = base.name if base else None


def _outcome(roles: RoleFinder) -> RoleEvidence:
    stated = roles.stated("treatment")
    has_price = any(is_price(column) and column.is_number for column in stated or roles.own())
    finding = find_outcome(roles.own(), has_price, roles.stated("unit"))
    is_unnamed = finding.columns is None and not any(map(names_an_outcome, roles.own()))
    if "outcome" not in roles.given and is_unnamed and has_price and roles.lines_by_marks():
        counted = roles.sample.derive("units", ONE_EACH)
        reason = "a guess, since no column holds a quantity: each line counts as one item"
        return RoleEvidence([counted.name], reason, finding.candidates)
    prices = stated or [roles.sample[name] for name in find_treatment(roles.own(), False).columns or []]
    if finding.columns and has_price and prices:
        amount, price = roles.sample[finding.columns[0]], prices[0]
        if not amount.is_called(named.QUANTITY) and (
            sold := find_quantity_behind(amount, price, roles.own())
        ):
            reason = f"{amount.name} is money, since it is {price.name} times this quantity"
            return RoleEvidence([sold.name], reason, finding.candidates)
    return finding


def _treatment(roles: RoleFinder) -> RoleEvidence:
    has_y = any(column.is_called(named.OUTCOME) for column in roles.sample.columns.values())
    finding = find_treatment(roles.own(), has_y)
    if "treatment" in roles.given:
        return finding
    prices = [column for column in roles.own() if is_price(column)]
    if not finding.columns and not prices:
        return _price_from_revenue(roles, finding, False) or find_treatment(roles.free(), has_y)
    has_only_base = finding.columns == names_of(prices) and prices[0].is_called(named.BASE - {"shelf"})
    return (has_only_base and _price_from_revenue(roles, finding, True)) or _paid_price(roles, finding)


def _price_from_revenue(roles: RoleFinder, by_name: RoleEvidence, needs_base: bool) -> RoleEvidence | None:
    """With `needs_base`, only if it shows discounts from the file's own price."""
    sold = [roles.sample[name] for name in roles.proposal.columns("outcome")]
    revenue = find_revenue(roles.own())
    if not (revenue and sold and sold[0].is_called(named.QUANTITY) and is_amount(sold[0], False)):
        return None
    paid = ColumnProfile("price", revenue.numbers / sold[0].numbers)
    if needs_base and not find_base_price(roles.own(), paid):
        return None
    price = roles.sample.derive("price", f"{revenue.sql} / {sold[0].sql}")
    roles.used.append(revenue.name)
    reason = f"no column holds the price paid, so it is {revenue.name} over {sold[0].name}"
    return RoleEvidence([price.name], reason, by_name.candidates)


def _paid_price(roles: RoleFinder, by_name: RoleEvidence) -> RoleEvidence:
    """Of a pair of prices, the lower. A promotion's price is filled from the other where it is blank."""
    chosen = by_name.columns or []
    paid = find_paid_price(roles.own(), chosen)
    if not paid or not all(is_price(roles.sample[name]) for name in chosen):
        return by_name
    base = find_base_price(roles.own(), paid)
    assert base is not None
    if paid.is_called(named.OFFER) and (filled := filled_price(paid, base)):
        roles.used.append(paid.name)
        reason = f"it is {paid.name} in a promotion, and {base.name} otherwise"
        return RoleEvidence([roles.sample.derive("paid_price", filled).name], reason, by_name.candidates)
    return RoleEvidence([paid.name], f"it is the price paid, at or below {base.name}", by_name.candidates)


def _as_numbers(roles: RoleFinder, role: str) -> None:
    for name in roles.proposal.columns(role):
        column = roles.sample[name]
        if coding := coding_of(column):
            flag = "_".join([*column.words, "is", *named.words(coding.one)])
            column = roles.sample.derive(flag, coding.sql(column))
            roles.proposal.add_reason(role, str(coding))
        roles.measured[role] = column.name


def choose_keys(roles: RoleFinder) -> None:
    times, stated = roles.times(), roles.stated("unit")
    found, evidence = (_can_be_summed(roles) and roles.lines_by_marks()) or (RoleEvidence(None, ""), None)
    if not evidence and "time" not in roles.given:
        found = find_time(times, roles.timeless(), stated, roles.sample.calendar)
    chosen = roles.choose("time", found)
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
    _choose_unit(roles, chosen[0], evidence)


def _can_be_summed(roles: RoleFinder) -> bool:
    if len(roles.measured) < len(MEASURES):
        return False
    outcome, treatment = (roles.measure(role) for role in MEASURES)
    if treatment.is_called(named.LOGARITHM) or is_price(outcome):
        return False
    return treatment.is_number and is_amount(outcome, is_price(treatment))


def _choose_unit(roles: RoleFinder, time: str, evidence: str | None) -> None:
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
    elif (unit := roles.choose("unit", found)) is not None:
        roles.sample.keep_together(unit)
        _mend_price(roles, time, unit, may_add=False)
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
        outlet = find_named([*stated, *roles.timeless()], named.OUTLET)
        sold = [outlet, product] if outlet else [product]
        return repeats_of_lines(when, sold, roles.measure("outcome"))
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
    product = None if stated else _intact(roles, find_product(roles.timeless(), _price(roles)))
    unit = stated or ([product.name] if product else [])
    roles.sample.keep_together(unit)
    currency = _mend_price(roles, time, unit, may_add=not stated)
    unit = [*unit, *currency]
    sales = _sales(roles, time)
    outlet = None if stated else find_named(roles.timeless(), named.OUTLET)
    grain = sales.grain([roles.sample[name] for name in unit], outlet)
    reason = (
        "it says what was sold" if product else "no column says what was sold, so it is taken to be one thing"
    )
    if outlet in grain.unit:
        reason = "they say where and what was sold" if product else f"{reason}, in each {outlet.name}"
    elif outlet:
        reason += f"; each {outlet.name} sells too seldom to be kept apart"
    reason += "".join(f"; each {name} is kept apart" for name in currency)
    candidates = names_of([column for column in roles.timeless() if column.is_label])
    chosen = roles.choose("unit", RoleEvidence(names_of(grain.unit), reason, candidates)) or []
    if chosen != names_of(grain.unit):
        roles.sample.keep_together(chosen)
        sales = _sales(roles, time)
        grain = sales.grain([roles.sample[name] for name in chosen], None)
    _sum(roles, f"the rows are sale lines, since {evidence}", grain, sales.line_prices(grain))


def _intact(roles: RoleFinder, code: ColumnProfile | None) -> ColumnProfile | None:
    """If a spreadsheet has rounded the product's codes, a column that still tells products apart."""
    if code is None or not rounded_code(code.levels):
        return code
    other = find_product([column for column in roles.timeless() if column is not code], _price(roles))
    if other is None or len(other.levels) <= len(code.levels):
        return code
    roles.used.append(code.name)
    roles.proposal.warnings += rounding_warnings([code.levels.alias(code.name)])
    return other


def _mend_price(roles: RoleFinder, time: str, unit: list[str], may_add: bool) -> list[str]:
    """Divides a price that is for several items. Returns any column of currencies to add to the unit."""
    if len(roles.measured) < len(MEASURES) or not (price := _price(roles)):
        return []
    keys, quantity = [roles.sample[name] for name in unit], roles.measure("outcome")
    others = [column for column in roles.timeless() if column.name not in unit]
    fault = find_price_fault(price, quantity, keys, roles.sample[time], others)
    if fault is None or (fault.cause == "currency" and not may_add):
        return []
    if fault.cause == "currency":
        message = f"'{price.name}' is in more than one currency: {fault.evidence}. So they are kept apart."
        roles.proposal.warnings.append(Notice("mixed_currencies", message))
        return [fault.column]
    count = roles.sample[fault.column]
    each = f"nullif({count.sql}, 0)" if fault.cause == "quantity" else f"greatest({count.sql}, 1)"
    paid = f"({price.sql})" if price.expression else price.sql
    roles.measured["treatment"] = roles.sample.derive("unit_price", f"{paid} / {each}").name
    roles.used.append(count.name)
    base = find_base_price(roles.free(), roles.measure("treatment"))
    roles.base_price = base.name if base else None
    roles.proposal.add_reason("treatment", f"divided by {count.name}")
    message = f"'{price.name}' is not the price of one item: {fault.evidence}. So it is divided by that."
    roles.proposal.warnings.append(Notice("not_a_unit_price", message))
    return []


def _sum_days(roles: RoleFinder, time: str, unit: list[str]) -> None:
    keys = [roles.sample[name] for name in unit]
    # Repeated rows are for `check` to refuse, not for a sum to hide.
    if not _price(roles) or distinct_rows([*keys, roles.sample[time]]) < roles.sample.frame.height:
        return
    sales = _sales(roles, time)
    if evidence := sales.idle_days(keys):
        _sum(roles, evidence, sales.grain(keys, None), None)


def _sum(roles: RoleFinder, evidence: str, grain: Grain, prices: LinePrices | None) -> None:
    measures = roles.measure("outcome"), roles.measure("treatment")
    # The traits of a buyer, or of an outlet that is summed over, say nothing of a period.
    others = [c for c in roles.free() if c.name not in roles.traits or is_fixed_within(c, grain.unit)]
    base = next((column for column in others if column.name == roles.base_price), None)
    roles.base_price = base.name if base else None
    roles.proposal.summing = propose_summing(evidence, grain, measures, others, prices, base)


def _sales(roles: RoleFinder, time: str) -> SoldRows:
    when = roles.sample[time]
    measures = (roles.measure(role) for role in MEASURES)
    return SoldRows(when, timestamps_of(when, roles.sample.calendar), *measures)


def _price(roles: RoleFinder) -> ColumnProfile | None:
    treatment = roles.measure("treatment")
    return treatment if treatment.is_called(named.PRICE) else None
