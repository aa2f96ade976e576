"""Runs orthopanel and each peer on the same problems, and prints the table in docs/performance.md.

    python benchmarks/speed.py [--orange-juice FILE] [--only ROW ...]

Below the table it says whether each row met its target, and it exits with 1 if any did not.
It needs the `bench` extra, a quiet machine, and about 8 GB in the temporary folder.
"""

import argparse
import compileall
import platform
import sys
import tempfile
from pathlib import Path

from comparisons import ROOT, Bench
from large_runs import dask, items, other_moments, sale_lines, scale
from small_runs import clime, orange_juice, start_up

PARTS = {
    part.__name__: part
    for part in (orange_juice, clime, scale, items, other_moments, dask, sale_lines, start_up)
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--orange-juice", type=Path, default=ROOT.parent / "shared/data/orange_juice.parquet")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    print(f"{platform.system()} {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | orthopanel | Beside | It takes | Result |\n|---|---|---|---|---|")
    # As installing a wheel does, and as the peers' did.
    for source in ("core", "cli"):
        compileall.compile_dir(ROOT / source, quiet=1)
    judged = []
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.orange_juice)
        for part in arguments.only:
            for row in PARTS[part](bench):
                print(f"| {row.work} | {row.ours} | {row.beside} | {row.theirs} | {row.result} |", flush=True)
                if row.met is not None:
                    judged.append(row)
    print("\nTargets:")
    for row in judged:
        print(f"  {'met' if row.met else 'missed':<6}  {row.work}: {row.target}")
    return int(not all(row.met for row in judged))


if __name__ == "__main__":
    sys.exit(main())
