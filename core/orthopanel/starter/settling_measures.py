"""Settles the outcome and the treatment, and makes them from other columns where the file lacks them."""

from orthopanel.starter import vocabulary as named
from orthopanel.starter.measures import find_outcome, find_revenue, find_treatment, is_price, names_an_outcome
from orthopanel.starter.questions import RoleEvidence
from orthopanel.starter.roles import MEASURES, RoleFinder
from orthopanel.starter.scales import is_amount
from orthopanel.starter.summing import ONE_EACH
from orthopanel.starter.yes_or_no import coding_of


def settle_measures(roles: RoleFinder) -> None:
    roles.settle("outcome", _outcome(roles))
    roles.settle("treatment", _treatment(roles))
    for role in MEASURES:
        _as_numbers(roles, role)


def _outcome(roles: RoleFinder) -> RoleEvidence:
    stated = roles.stated("treatment")
    has_price = any(is_price(column) and column.is_number for column in stated or roles.own())
    finding = find_outcome(roles.own(), has_price, roles.stated("unit"))
    is_unnamed = finding.columns is None and not any(map(names_an_outcome, roles.own()))
    if "outcome" not in roles.given and is_unnamed and has_price and roles.lines_by_marks():
        counted = roles.sample.derive("units", ONE_EACH)
        reason = "a guess, since no column holds a quantity: each line counts as one item"
        return RoleEvidence([counted.name], reason, finding.candidates)
    return finding


def _treatment(roles: RoleFinder) -> RoleEvidence:
    has_y = any(column.is_called(named.OUTCOME) for column in roles.sample.columns.values())
    finding = find_treatment(roles.own(), has_y)
    if "treatment" in roles.given or finding.columns or any(map(is_price, roles.own())):
        return finding
    sold = [roles.sample[name] for name in roles.proposal.columns("outcome")]
    revenue = find_revenue(roles.own())
    if revenue and sold and sold[0].is_called(named.QUANTITY) and is_amount(sold[0], False):
        price = roles.sample.derive("price", f"{revenue.sql} / {sold[0].sql}")
        roles.used.append(revenue.name)
        reason = f"no column holds a price, so it is {revenue.name} over {sold[0].name}"
        return RoleEvidence([price.name], reason, finding.candidates)
    return find_treatment(roles.free(), has_y)


def _as_numbers(roles: RoleFinder, role: str) -> None:
    for name in roles.proposal.columns(role):
        column = roles.sample[name]
        if coding := coding_of(column):
            flag = "_".join([*column.words, "is", *named.words(coding.one)])
            column = roles.sample.derive(flag, coding.sql(column))
            roles.proposal.add_reason(role, str(coding))
        roles.measured[role] = column.name
