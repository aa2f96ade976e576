"""What the page opens with: each treatment's result, for a reader who does not know the method."""

from orthopanel.config.inputs import LOG_DISCOUNT
from orthopanel.config.log_scales import moves_with_others
from orthopanel.exports import with_label
from orthopanel.report import formatting, tables
from orthopanel.report.formatting import (
    counted,
    exact_percent,
    names,
    number,
    p_statement,
    percent,
    quoted,
    span,
)
from orthopanel.report.page import Block, Finding, ReportTable
from orthopanel.report.sections.event_study import event_study_finding
from orthopanel.report.sections.evidence import instruments_finding, lasting_finding
from orthopanel.report.treatments import MOST_DESCRIBED, Row, Treatment, is_event_study, is_significant
from orthopanel.report.wording import other_windows
from orthopanel.results import Results

_MOST_STANDOUTS = 10
# Beyond this, an elasticity is a poor guide to what a whole 1% does.
_LARGEST_IN_PERCENT = 20


def opening_findings(treatments: list[Treatment], results: Results) -> list[Finding]:
    described = enumerate(treatments[:MOST_DESCRIBED])
    found = [_finding(treatment, results, position) for position, treatment in described]
    if rest := treatments[MOST_DESCRIBED:]:
        text = (
            f"Only the first {MOST_DESCRIBED} treatments are described here and charted in detail. "
            f"The tables also hold {names([each.name for each in rest])}."
        )
        found.append(Finding(counted(len(rest), "more treatment"), [text]))
    return found


def _finding(treatment: Treatment, results: Results, position: int) -> Finding:
    summary = results.summary
    overall = (
        _precision(treatment, summary),
        *(
            other_windows(each)
            for each in summary.get("window_comparison", [])
            if each["treatment"] == treatment.name
        ),
        instruments_finding(treatment),
        lasting_finding(results, treatment),
    )
    blocks: list[Block] = [
        " ".join(filter(None, overall)),
        _use(treatment, results),
        _revenue(treatment),
        _heterogeneity(treatment, summary),
    ]
    groups = [
        row for row in treatment.standouts if row["by"] in treatment.groups and treatment.is_reliable(row)
    ]
    if len(groups) > _MOST_STANDOUTS:
        blocks.append(f"These are the {_MOST_STANDOUTS} clearest; the table of differences has more.")
    if groups:
        blocks.append(_standout_table(f"standouts-{position}", treatment, groups[:_MOST_STANDOUTS]))
    blocks.append(_reliability(treatment))
    blocks.append(event_study_finding(summary) if is_event_study(summary) else _robustness(treatment))
    return Finding(_headline(treatment, summary), [block for block in blocks if block])


def _standout_table(table_id: str, treatment: Treatment, differences: list[Row]) -> ReportTable:
    effects = {(row["by"], row["group"]): row for rows in treatment.groups.values() for row in rows}

    def of_own_effect(column: tables.ReportColumn) -> tables.ReportColumn:
        return tables.ReportColumn(column.header, lambda row: column.cell(effects[row["by"], row["group"]]))

    columns = [
        *([tables.text("By", "by")] if len(treatment.groups) > 1 else []),
        tables.named("Group", "group"),
        of_own_effect(tables.estimate(treatment.measure.capitalize())),
        tables.estimate("Difference from overall"),
        tables.numeric("Adjusted p", "p_adjusted", formatting.p_value),
        of_own_effect(tables.demand()),
    ]
    return tables.make_table(table_id, columns, sorted(differences, key=lambda row: row["estimate"]))


def _headline(treatment: Treatment, summary: Row) -> str:
    estimate, error = treatment.overall["estimate"], treatment.overall["std_error"]
    if estimate is None:
        return f"The overall effect of {quoted(treatment.name)} cannot be estimated."
    size, direction = number(abs(estimate), error), "lowers" if estimate < 0 else "raises"
    if treatment.logs and abs(estimate) <= _LARGEST_IN_PERCENT:
        cause = f"a 1% rise in {quoted(treatment.logs.treatment)}"
        if treatment.is_discount:
            cause, direction = "a discount 1% deeper", "raises" if estimate < 0 else "lowers"
        elif treatment.price_part:
            cause = "a regular price 1% higher"
        result = f"{quoted(treatment.logs.outcome)} by about {size}%"
    else:
        binary = summary["config"]["first_stage"]["treatment_link"] == "logit"
        name = quoted(treatment.name)
        cause = f"switching {name} from 0 to 1" if binary else f"a rise of 1 in {name}"
        result = f"{quoted(summary['outcome'])} by {size}"
        if is_event_study(summary):
            cause, result = f"adopting {name}", f"{result}, over the treated rows"
    if is_significant(treatment.overall["p_value"], summary["level"]):
        return f"On average, {cause} {direction} {result}."
    doubt = (
        "How sure that is cannot be said" if error is None else "The data cannot tell the effect from zero"
    )
    return f"The best estimate is that {cause} {direction} {result}. {doubt}."


def _precision(treatment: Treatment, summary: Row) -> str:
    row = treatment.overall
    sentences = []
    if row["estimate"] is not None:
        stated = f"The overall {treatment.measure} is {number(row['estimate'], row['std_error'])}"
        if row["std_error"] is not None:
            interval = span(row["ci_low"], row["ci_high"], row["std_error"])
            stated += f", with a {exact_percent(summary['level'])} confidence interval of {interval}"
        sentences.append(stated + ".")
        if moves_with_others(summary["config"], treatment.name):
            sentences.append(
                "Another treatment is derived from the same column, so they move together: "
                "read their effects together, not one at a time."
            )
        elif len(summary["treatments"]) > (2 if treatment.price_part else 1):
            sentences.append("The other treatments are held fixed.")
    if row["note"]:
        sentences.append(f"Note: {row['note']}.")
    return " ".join(sentences)


def _use(treatment: Treatment, results: Results) -> str:
    """Which decision each part of a split price serves."""
    if treatment.is_discount:
        return (
            "This is the response to a promotion, while it runs: the price paid falls by 1%, and the regular "
            "price stays. It includes buyers who stock up, so it does not set regular prices."
        )
    if not treatment.price_part:
        return ""
    text = "This is the elasticity that sets prices: the price command uses it."
    discount = results.effects.filter(treatment=LOG_DISCOUNT, by="overall").drop_nulls("estimate").to_dicts()
    if discount:
        size = number(discount[0]["estimate"], discount[0]["std_error"])
        text += f" A discount has an elasticity of its own, {size}."
    return text


def _heterogeneity(treatment: Treatment, summary: Row) -> str:
    modifiers, measure = [*summary["groups"], *summary["continuous_modifiers"]], treatment.measure
    if not modifiers and is_event_study(summary):
        return ""
    if not modifiers:
        return (
            f"One common {measure} was estimated, so this run does not say whether it differs between rows."
        )
    if treatment.test is None:
        return f"Whether the {measure} differs by {names(modifiers)} could not be tested."
    evidence = (
        f"{p_statement(treatment.test['p_value'])}, "
        f"allowing for {counted(treatment.test['comparisons'], 'comparison')}"
    )
    if not treatment.standouts:
        return (
            f"There is no clear evidence that the {measure} differs by {names(modifiers)} ({evidence}). "
            "That does not show that it is the same everywhere: the differences may be too small to detect."
        )
    slopes = [row for row in treatment.slopes if row["stands_out"]]
    groups = [row for row in treatment.standouts if row["by"] in treatment.groups]
    sentences = [f"The {measure} is not the same everywhere ({evidence})."]
    if groups:
        above = sum(row["estimate"] > 0 for row in groups)
        sides = f"{above:,} above it and {len(groups) - above:,} below it"
        if above in (0, len(groups)):
            sides = f"{'all ' if len(groups) > 1 else ''}{'above' if above else 'below'} it"
        total = counted(sum(map(len, treatment.groups.values())), "group")
        sentences.append(
            f"Of {total}, {len(groups):,} {'stands' if len(groups) == 1 else 'stand'} out from the overall "
            f"{measure}: {sides}."
        )
        if (treatment.overall["estimate"] or 0) < 0 and above:
            sentences.append(
                "As the overall one is negative, above means a weaker response, or a reversed one."
            )
    for sign, direction in ((1, "positive"), (-1, "negative")):
        if along := [row["by"] for row in slopes if sign * row["estimate"] > 0]:
            sentences.append(f"It moves in the {direction} direction with higher {names(along)}.")
    return " ".join(sentences)


def _revenue(treatment: Treatment) -> str:
    """Which side of −1 the elasticities are on."""
    overall = treatment.overall
    if overall.get("p_minus_one") is None:
        return ""
    text = {
        "elastic": "Demand is elastic: the elasticity is below −1{}, so a price rise lowers revenue.",
        "inelastic": "Demand is inelastic: the elasticity is above −1{}, so a price rise raises revenue.",
        None: "The data cannot tell the elasticity from −1{}, so a price rise may raise revenue or lower it.",
    }[overall["demand"]].format(
        "" if "robust_low" in overall else f" ({p_statement(overall['p_minus_one'])})"
    )
    by, rows = next(iter(treatment.groups.items()), ("", []))
    reliable, parts = list(filter(treatment.is_reliable, rows)), []
    for verdict, words in (
        ("elastic", "lowers it in"),
        ("inelastic", "raises it in"),
        (None, "has no clear effect in"),
    ):
        if chosen := sorted(
            (row for row in reliable if row["demand"] == verdict), key=lambda row: -row["rows"]
        ):
            parts.append(f"{words} {names([with_label(row, 'group') for row in chosen], most=4)}")
    return f"{text} By {quoted(by)}, a rise {'; '.join(parts)}." if parts else text


def _reliability(treatment: Treatment) -> str:
    if not treatment.doubtful:
        return ""
    count, total = len(treatment.doubtful), sum(map(len, treatment.groups.values()))
    return (
        f"Of the {counted(total, 'group')}, {count:,} {'is' if count == 1 else 'are'} not named here, for a "
        "warning or for a very wide interval. They are among the effects below, and in effects.csv."
    )


def _robustness(treatment: Treatment) -> str:
    share = treatment.overall["robustness_value"]
    if share is None:
        return ""
    return (
        "This is cause and effect only if the model accounts for everything that moves both "
        f"{quoted(treatment.name)} and the outcome. A hidden factor that explained {percent(share)} of what "
        "is left unexplained in each could bring the overall estimate to zero."
    )
