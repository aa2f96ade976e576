"""Run one panel from a file, from S3 and from a Delta table, and compare time, memory and estimates.

    python benchmarks/warehouses.py [--units 5000] [--periods 200] [--set execution.memory_limit=600MB]

It starts SeaweedFS on loopback, so `weed` must be installed, and it contacts nothing else.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import s3_server

CONFIG = """\
data: {path: data/panel.parquet, unit: unit, time: week, lags: {y: 1, p: 1}}
model: {outcome: y, treatment: p, heterogeneity: group, controls: [x, z]}
report: false
"""
PLACES = {
    "file": "data/panel.parquet",
    "Delta table": "data/table",
    "one object": "s3://bench/panel.parquet",
    "many objects": "s3://bench/parts/",
    "Delta table in S3": "s3://bench/table",
}


def write_panels(units: int, periods: int) -> None:
    import polars as pl
    from deltalake import write_deltalake
    from pyarrow import fs

    from small_panels import make_panel

    panel = make_panel(units=units, periods=periods)
    panel.write_parquet("data/panel.parquet", mkdir=True)
    for (week, sixth), part in panel.group_by("week", sixth=pl.col("unit") % 6):
        part.drop("week").write_parquet(f"data/parts/week={week}/{sixth}.parquet", mkdir=True)
    for frame in (panel.head(1000), panel):
        write_deltalake("data/table", frame.to_arrow(), mode="overwrite", partition_by=["group"])
    store = fs.S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"], allow_bucket_creation=True)
    store.create_dir("bench")
    for file in (each for each in Path("data").rglob("*") if each.is_file()):
        with store.open_output_stream(f"bench/{file.relative_to('data').as_posix()}") as stream:
            stream.write(file.read_bytes())


def timed(command: list[str]) -> tuple[float, float, float]:
    """Seconds by the clock and of the processor, and the most megabytes."""
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=5000)
    parser.add_argument("--periods", type=int, default=200)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--write", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        return write_panels(options.units, options.periods)
    script = str(Path(__file__).absolute())
    with s3_server.serving() as port, tempfile.TemporaryDirectory() as folder:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(s3_server.environment(port))
        os.chdir(folder)
        # A child starts with its parent's peak of memory, so the panel is made in another process.
        timed([sys.executable, script, *sys.argv[1:], "--write"])
        Path("run.yaml").write_text(CONFIG)
        print(f"{options.units * options.periods:,} rows; many objects are {6 * options.periods:,}")
        print("| Data | Seconds | Processor | MB | Rerun | Overall effect |\n|---|---|---|---|---|---|")
        for number, (name, path) in enumerate(PLACES.items()):
            command = [sys.executable, "-m", "orthopanel_cli", "run", "run.yaml", "-q", "-o", f"run{number}"]
            command += [word for each in (f"data.path={path}", *options.set) for word in ("--set", each)]
            (seconds, processor, peak), rerun = timed(command), timed(command)[0]
            header, overall = (
                line.split(",") for line in Path(f"run{number}/effects.csv").read_text().splitlines()[:2]
            )
            estimate = float(overall[header.index("estimate")])
            print(
                f"| {name} | {seconds:.1f} | {processor:.1f} | {peak:.0f} | {rerun:.1f} | {estimate:.12f} |"
            )


if __name__ == "__main__":
    main()
