"""Times orthopanel and each peer on the same problems. docs/performance.md has the main rows of its table.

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

import psutil
from comparisons import ROOT, Bench
from experiment_runs import experiments
from item_runs import limits, modifiers
from large_runs import dask, items, other_moments, sale_lines, scale
from promotion_runs import promotions
from small_runs import clime, orange_juice, sample
from time_effects import fereg, tenfold

PARTS = {
    part.__name__: part
    for part in (
        sample,
        orange_juice,
        clime,
        fereg,
        tenfold,
        scale,
        promotions,
        experiments,
        items,
        modifiers,
        limits,
        other_moments,
        dask,
        sale_lines,
    )
}


def stolen_share(before, after) -> float:
    """Of the time that this virtual machine wanted. Much of it spoils the ratios as well as the times."""
    user, system, stolen = (getattr(after, n, 0) - getattr(before, n, 0) for n in ("user", "system", "steal"))
    return stolen / (user + system + stolen)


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
    judged, stolen = [], {}
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.orange_juice)
        for part in arguments.only:
            before = psutil.cpu_times()
            for row in PARTS[part](bench):
                print(f"| {row.work} | {row.ours} | {row.beside} | {row.theirs} | {row.result} |", flush=True)
                if row.met is not None:
                    judged.append(row)
            stolen[part] = stolen_share(before, psutil.cpu_times())
    print("\nProcessor time that the host withheld:")
    print("  " + ", ".join(f"{part} {share:.0%}" for part, share in stolen.items()))
    print("\nTargets:")
    for row in judged:
        print(f"  {'met' if row.met else 'missed':<6}  {row.work}: {row.target}")
    return int(not all(row.met for row in judged))


if __name__ == "__main__":
    sys.exit(main())
