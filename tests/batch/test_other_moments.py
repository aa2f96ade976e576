"""Instruments, horizons and the log link give the same numbers however the rows are held."""

import pytest

from batch.jobs import OTHER_MOMENTS, assert_same, drawn, steps_from
from batch.panels import ORDERS

STREAMED = ("execution.memory_limit=100KB", "execution.partition_rows=600")


@pytest.mark.parametrize("name", OTHER_MOMENTS)
def test_streaming_and_resuming_change_nothing(tmp_path, name):
    expected = drawn(tmp_path / "whole", name).run()
    other = drawn(tmp_path / "streamed", name, ORDERS["shuffled"])
    other.run_to("first_stage", *STREAMED)
    other.run_to("second_stage", *STREAMED)

    # The later residuals are stored in single precision.
    assert_same(other.run(*STREAMED), expected, 1e-7)
    assert other.computed == steps_from("debias")


def test_other_horizons_reuse_the_panel(tmp_path):
    job = drawn(tmp_path, "stockpiling")
    job.run()
    assert job.run("model.horizons=2").responses["horizon"].max() == 2
    assert job.computed == steps_from("folds")
