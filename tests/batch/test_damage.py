"""Whatever is deleted or damaged in a run folder is noticed, and made again."""

import json
import os
import shutil

import pytest

from batch.jobs import STEPS, assert_same, contents, steps_from
from orthopanel import DataError, OutputError
from orthopanel.store.manifest import FORMAT_VERSION, JOURNAL, LEDGER, MANIFEST


def flip_a_bit(path):
    status, content = path.stat(), bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def truncate(path):
    path.write_bytes(path.read_bytes()[:20])


def edit_json(path, change):
    value = json.loads(path.read_text())
    change(value)
    path.write_text(json.dumps(value))


def forget_a_file(path):
    edit_json(path, lambda manifest: manifest["stages"]["residuals"]["files"].popitem())


def forget_a_stage(path):
    edit_json(path, lambda manifest: manifest["stages"].pop("debias"))


@pytest.mark.parametrize("step", STEPS)
def test_a_damaged_or_deleted_artifact_is_made_again(job, step):
    expected = job.run()
    names = list(json.loads((job.output / MANIFEST).read_text())["stages"][step]["files"])
    for name, damage in ((names[0], flip_a_bit), (names[-1], os.remove)):
        damage(job.output / name)
        assert_same(job.run(), expected)
        assert job.computed == steps_from(step)
        assert name in job.recorder.notes[0]


def test_a_damaged_table_is_never_returned(job):
    job.run()
    flip_a_bit(job.output / "4_residuals/part-00000.parquet")
    results = job.load()
    assert results.effects.height == 4
    with pytest.raises(DataError, match=r"part-00000\.parquet is missing, damaged"):
        results.item("residuals")
    flip_a_bit(job.output / "effects.parquet")
    with pytest.raises(DataError, match=r"effects\.parquet is missing, damaged"):
        job.load()


@pytest.mark.parametrize("name", [MANIFEST, LEDGER])
@pytest.mark.parametrize("damage", [os.remove, truncate, forget_a_file, forget_a_stage])
def test_the_manifest_and_its_copy_mend_each_other(job, name, damage):
    expected = job.run()
    stages = json.loads((job.output / name).read_text())["stages"]
    damage(job.output / name)

    assert_same(job.run(), expected)

    assert job.computed == []
    assert json.loads((job.output / name).read_text())["stages"] == stages


def test_an_altered_manifest_is_not_loaded(job):
    job.run()
    forget_a_file(job.output / MANIFEST)
    with pytest.raises(DataError, match=r"manifest\.json is damaged"):
        job.load()


def test_with_both_manifests_lost_only_identical_files_are_replaced(job):
    expected = job.run()
    for name in (MANIFEST, LEDGER):
        truncate(job.output / name)
    files = contents(job.output)
    with pytest.raises(OutputError, match="did not write"):
        job.run("inference.level=0.9")
    assert contents(job.output) == files
    assert_same(job.run(), expected)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [("4_residuals/part-00000.parquet", flip_a_bit), (".stage.json", truncate), (".", shutil.rmtree)],
)
def test_a_damaged_stage_of_an_unfinished_run_is_made_again(job, pattern, damage):
    job.run_to("debias")
    (pending,) = job.output.glob(".orthopanel/pending-residuals-*")
    damage(pending / pattern)
    resumed = job.run()
    assert job.computed == steps_from("residuals")
    assert_same(resumed, job.fresh())


def test_a_stray_journal_is_removed(job):
    expected = job.run()
    (job.output / JOURNAL).write_text("{")
    assert_same(job.load(), expected)
    job.run()
    assert job.computed == [] and not (job.output / JOURNAL).exists()


@pytest.mark.parametrize("name", [MANIFEST, JOURNAL, LEDGER])
def test_a_newer_format_is_refused_and_nothing_changes(job, name):
    job.run()
    (job.output / name).write_text(json.dumps({"tool": "orthopanel", "format_version": FORMAT_VERSION + 1}))
    files = contents(job.output, hidden=True)
    with pytest.raises(OutputError, match="newer orthopanel"):
        job.run(force=True)
    assert contents(job.output, hidden=True) == files
    if name != LEDGER:
        with pytest.raises(OutputError, match="newer orthopanel"):
            job.load()
