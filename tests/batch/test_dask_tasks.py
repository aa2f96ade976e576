"""How items are gathered into Dask tasks."""

import pickle

import pytest

from orthopanel._base.checksums import code_fingerprint
from orthopanel.runtime.dask_backend import Done, TaskSizer, run_task


def sized_after(seconds, size, items=1):
    sizer = TaskSizer(workers=2)
    sizer.observe(Done([b""] * items, None, seconds, size))
    return sizer


def test_an_item_of_unknown_cost_goes_alone():
    assert TaskSizer(workers=2).items_of(1000) == 1


@pytest.mark.parametrize(
    ("seconds", "size", "items", "expected"),
    [(1 / 64, 100, 1, 32), (1 / 8, 100, 4, 16), (3.0, 100, 1, 1), (1e-3, 1e6, 1, 4), (1e-3, 1e9, 1, 1)],
)
def test_time_or_size_limits_a_task_whichever_comes_first(seconds, size, items, expected):
    assert sized_after(seconds, size, items).items_of(1000) == expected


def test_the_last_items_are_spread_over_the_workers():
    sizer = sized_after(1e-4, 10)
    assert [sizer.items_of(left) for left in (100, 8, 4, 1)] == [25, 2, 1, 1]


def test_a_task_keeps_the_outputs_before_its_error():
    items = [pickle.dumps(text) for text in ("1", "2", "three", "4")]
    done = run_task(pickle.dumps(int), items, code_fingerprint(), None)
    assert [pickle.loads(each) for each in done.outputs] == [1, 2]
    assert "three" in str(pickle.loads(done.error))
