"""Report what joining and aggregating did to the rows: counts for summary.json, notes and warnings."""

from dataclasses import dataclass, field
from typing import Any

from orthopanel._base.notices import Notice
from orthopanel.data.prepare.aggregating import IN_PART_PERIOD, Aggregated
from orthopanel.data.prepare.grouping import EXCLUDED
from orthopanel.data.prepare.joining import Joined, describe_key
from orthopanel.data.rows import RowSource
from orthopanel.errors import DataError

# Past this share, rows that are lost or left without a partner may not be like the rest.
_WORRYING_SHARE = 0.10


@dataclass(frozen=True)
class Account:
    # `joins` and `lines`, as in summary.json.
    record: dict[str, Any] = field(default_factory=lambda: {"joins": [], "lines": None})
    notes: list[Notice] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)


def account_of(source: RowSource, must_match: bool = True) -> Account:
    """With `must_match`, a join that matched no row at all is refused."""
    if isinstance(source, Aggregated):
        return _with_lines(account_of(source.lines, must_match), source)
    if isinstance(source, Joined):
        return _with_join(account_of(source.left, must_match), source, must_match)
    return Account()


def _with_join(account: Account, join: Joined, must_match: bool) -> Account:
    unmatched, example = join.unmatched()
    if must_match and unmatched == join.rows:
        columns = list(join.on.values())
        theirs = describe_key(join.right.head(1, columns), columns, 0)
        raise DataError(
            f"{join.key}: no row of {join.name} has a partner in {join.right.name}. The first has {example}, "
            f"and the other table starts with {theirs}. Check `by`{' and `as_of`' * bool(join.as_of)}."
        )
    account.record["joins"].append({"path": join.right.name, "rows": join.rows, "unmatched": unmatched})
    if unmatched:
        message = (
            f"{join.key}: {unmatched:,} of {join.rows:,} rows have no partner in {join.right.name}, such as "
            f"{example}. Its columns are missing in them."
        )
        for theirs in join.as_of.values():
            message += f" A row has none before the first {theirs} of its key."
        worrying = unmatched > _WORRYING_SHARE * join.rows
        (account.warnings if worrying else account.notes).append(Notice("unmatched_rows", message))
    if undated := join.undated():
        message = (
            f"{join.key}: {undated:,} rows of {join.right.name} have no {', '.join(join.as_of.values())}, "
            "and are not used. If they hold from the start, give them an early time."
        )
        account.warnings.append(Notice("undated_rows", message))
    return account


def _with_lines(account: Account, source: Aggregated) -> Account:
    done, read = source.aggregation, source.lines.rows
    dropped = done.lines_dropped
    account.record["lines"] = {
        "read": read,
        "used": read - sum(dropped.values()),
        "dropped": dropped,
        "rows_made": done.rows_with_lines,
        "rows_filled": done.rows_filled,
    }
    account.notes.extend(done.notes)
    account.warnings.extend(done.warnings)
    unusable = {
        reason: count for reason, count in dropped.items() if reason not in (EXCLUDED, IN_PART_PERIOD)
    }
    if (share := sum(unusable.values()) / (read - dropped.get(EXCLUDED, 0))) > _WORRYING_SHARE:
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in unusable.items())
        message = f"{share:.0%} of the lines were dropped: {reasons}. The sums leave them out."
        account.warnings.append(Notice("many_rows_dropped", message))
    return account
