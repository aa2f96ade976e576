"""Makes a panel from raw tables: joins them, then sums sale lines into units and periods."""

from orthopanel.config.models import Data
from orthopanel.data.prepare.account import Account, account_of
from orthopanel.data.prepare.aggregating import Aggregated
from orthopanel.data.prepare.blanks import blank_warnings
from orthopanel.data.prepare.joining import Joined, join_key
from orthopanel.data.prepare.partitions import WorkingMemory
from orthopanel.data.rows import RowSource

__all__ = [
    "Account",
    "Aggregated",
    "Joined",
    "WorkingMemory",
    "account_of",
    "blank_warnings",
    "join_key",
    "prepare_source",
]


def prepare_source(source: RowSource, data: Data, memory: WorkingMemory | None = None) -> RowSource:
    """The source after `data.join` and `data.aggregate`. Without `memory`, all is done in memory."""
    memory = memory or WorkingMemory()
    for place in range(len(data.join)):
        source = Joined(source, data, place, memory, keep_own=False)
    return Aggregated(source, data, memory) if data.aggregate else source
