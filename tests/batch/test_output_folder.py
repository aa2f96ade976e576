"""Where a run may write, and what it must leave alone."""

import shutil

import pytest

import orthopanel
from batch.jobs import assert_same, contents
from batch.panels import STREAMED
from orthopanel import ConfigError, OutputError
from orthopanel.store import stored


def put(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text('{"whose": "mine"}')
    return path


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json", "effects.csv", "1_panel/x", ".git/HEAD"])
def test_a_folder_that_is_not_a_runs_is_refused_untouched(job, name):
    put(job.output / name)
    with pytest.raises(OutputError, match="not a run folder"):
        job.run(force=True)
    assert [path.name for path in job.output.iterdir()] == [name.split("/")[0]]


@pytest.mark.parametrize("below", [".", "run"])
def test_a_file_in_the_way_is_refused(job, below):
    put(job.output)
    with pytest.raises(OutputError, match=r"is a file|Cannot write"):
        job.run(output=job.output / below)


def test_other_peoples_files_survive_also_in_stage_folders(job):
    job.run(*STREAMED, "folds.repeats=2")
    names = [
        "notes.txt",
        "1_panel/part-99999.parquet",
        "4_residuals/repeat-1/mine.csv",
        ".orthopanel/pending-x",
    ]
    for name in names:
        put(job.output / name)

    results = job.run(force=True)

    assert all((job.output / name).read_text() == '{"whose": "mine"}' for name in names)
    assert_same(results, job.fresh())
    assert contents(job.output).keys() == {*contents(job.folder / "fresh"), *names[:3]}


OBSTACLES = {
    "file": lambda folder: put(folder / "effects.csv"),
    "file in a stage": lambda folder: put(folder / "7_bands/effects.parquet"),
    "file for a folder": lambda folder: put(folder / "7_bands"),
    "folder for a file": lambda folder: put(folder / "summary.json/mine").parent,
    "broken link": lambda folder: (folder / "effects.csv").symlink_to("nowhere") or folder / "effects.csv",
}


@pytest.mark.parametrize("place", OBSTACLES.values(), ids=OBSTACLES)
def test_what_a_run_did_not_write_is_not_replaced(job, place):
    job.run(until="folds")
    obstacle = place(job.output)
    files = contents(job.output)
    with pytest.raises(OutputError, match=f"did not write: .*{obstacle.name}"):
        job.run()
    assert contents(job.output) == files
    obstacle.rename(job.folder / "moved")
    job.run()
    assert job.computed == []


@pytest.mark.parametrize(
    ("data", "output"),
    [
        ("data", "data"),
        ("data", "data/runs/a"),
        ("data", "link/a"),
        ("data/*", "data/a"),
        ("data/**/*.parquet", "data/runs/a"),
        ("*/*.parquet", "out"),
    ],
)
def test_an_output_that_would_be_read_as_data_is_refused(job, data, output):
    (job.folder / "data").mkdir()
    (job.folder / "link").symlink_to("data")
    job.data.rename(job.folder / "data/panel.parquet")
    with pytest.raises(ConfigError, match="would be read as data"):
        job.run(f"data.path={job.folder / data}", output=job.folder / output)
    assert not list(job.folder.rglob(".orthopanel"))


@pytest.mark.parametrize("pattern", ["*.parquet", "**/panel*.parquet"])
def test_an_output_that_the_glob_does_not_reach_is_fine(job, pattern):
    for _ in range(2):
        job.run(f"data.path={job.folder / pattern}")
    assert job.computed == []


def test_a_run_does_not_replace_its_own_input(job):
    job.run()
    with pytest.raises(ConfigError, match="which this run would replace"):
        job.run(f"data.path={job.output / '4_residuals/part-00000.parquet'}")


@pytest.mark.parametrize("left_behind", [(), (".*",)])
def test_a_moved_folder_opens_and_is_reused(job, left_behind):
    expected = job.run()
    moved = job.folder / "else [where]" / "run"
    shutil.copytree(job.output, moved, ignore=shutil.ignore_patterns(*left_behind))
    shutil.rmtree(job.output)

    assert_same(orthopanel.load(moved), expected)
    assert job.run("inference.level=0.9", output=moved).config["output"] == str(moved)
    assert job.computed == ["bands", "results"]


def test_loaded_results_outlive_a_later_run(job):
    job.run()
    loaded = job.load()
    job.run("folds.count=5")
    assert_same(loaded, job.fresh())


@pytest.mark.parametrize("overtaken_at", ["summary.json", "2_folds/layout.parquet"])
def test_a_reader_that_a_run_overtakes_gets_the_new_results_whole(job, monkeypatch, overtaken_at):
    job.run()
    read = stored._Files.read

    def read_late(files, name):
        if name == overtaken_at:
            monkeypatch.undo()
            job.run("folds.count=5")
        return read(files, name)

    monkeypatch.setattr(stored._Files, "read", read_late)
    assert_same(job.load(), job.fresh("folds.count=5"))
