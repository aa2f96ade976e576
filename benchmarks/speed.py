"""Runs orthopanel and each peer on the same problems, and prints the table in docs/performance.md.

    python benchmarks/speed.py [--orange-juice FILE] [--only ROW ...]

Below the table it says whether each row met its target, and it exits with 1 if any did not.
It needs the `bench` extra, a quiet machine, and about 8 GB in the temporary folder.
"""

import argparse
import json
import platform
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import yaml
from processes import ORTHOPANEL, Cost, measure, script, side_by_side

ROOT = Path(__file__).parent.parent
REWRITE = "import polars, sys; polars.read_parquet(sys.argv[1]).sort(sys.argv[3:]).write_parquet(sys.argv[2])"


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    theirs: str
    result: str
    target: str
    met: bool | None


def shown(cost: Cost) -> str:
    return f"{cost.seconds:.3g} s, {cost.peak_mb:,.0f} MB"


def against(work: str, cost: Cost, beside: str, theirs: Cost, times: float, gigabytes: float) -> Row:
    ratio = cost.seconds / theirs.seconds
    met = ratio <= times and cost.peak_mb <= 1000 * gigabytes
    return Row(
        work,
        shown(cost),
        beside,
        shown(theirs),
        f"{ratio:.1f}× its time",
        f"≤ {times}×, ≤ {gigabytes} GB",
        met,
    )


def by_series(settings: dict) -> dict:
    """An effect for every unit of the scanner panel."""
    return {
        "data": settings["data"] | {"categorical": ["series"]},
        "model": settings["model"] | {"heterogeneity": ["series"]},
    }


class Bench:
    """This process stays small, since a child's peak memory starts from its parent's."""

    def __init__(self, folder: Path, orange_juice: Path) -> None:
        self.folder, self.juice = folder, orange_juice.absolute()

    def run(self, name: str, settings: dict) -> list:
        path = self.folder / f"{name}.yaml"
        path.write_text(yaml.safe_dump(settings))
        return [*ORTHOPANEL, "run", path, "--output", self.folder / name, "--force", "--quiet"]

    def overall(self, name: str) -> float:
        return json.loads((self.folder / name / "effects.json").read_text())["effects"][0]["estimate"]

    def scanner(self, scale: int, layout: str = "by-week") -> tuple[Path, dict]:
        path = self.folder / f"scanner-{scale}-{layout}.parquet"
        return path, json.loads(measure(script("scanner_panel.py", path, scale, layout)).output)

    def start_up(self) -> Iterator[Row]:
        first = [
            *ORTHOPANEL,
            "run",
            ROOT / "configs" / "minimal.yaml",
            "--output",
            self.folder / "sample",
            "--quiet",
        ]
        cold = measure([*first, "--force"], {"NUMBA_CACHE_DIR": str(self.folder / "empty-cache")})
        measure([*first, "--force"])
        warm, bare = side_by_side([[*first, "--force"], [*first, "--force", "--set", "report=false"]], 7)
        measure(first)
        polars, usage, again = side_by_side(
            [[sys.executable, "-c", "import polars"], [*ORTHOPANEL, "--help"], first], 11
        )
        for work, cost, limit in (("`--help`", usage, 1.5), ("A second run with nothing changed", again, 3)):
            ratio = cost.seconds / polars.seconds
            yield Row(
                work,
                shown(cost),
                "`import polars`",
                shown(polars),
                f"{ratio:.2f}× its time",
                f"≤ {limit}×",
                ratio <= limit,
            )
        share = warm.seconds / bare.seconds - 1
        yield Row(
            "The sample, with its report",
            shown(warm),
            "Without",
            shown(bare),
            f"{share:+.0%}",
            "≤ +33%",
            share <= 1 / 3,
        )
        compiling = f"{cold.seconds - warm.seconds:.1f} s of compiling"
        yield Row(
            "The sample, first run after installing",
            shown(cold),
            "Later runs",
            shown(warm),
            compiling,
            "",
            None,
        )

    def orange_juice(self) -> Iterator[Row]:
        if not self.juice.exists():
            print(
                f"Skipping orange juice: {self.juice} is absent, and the project may not ship it.",
                file=sys.stderr,
            )
            return
        settings = json.loads(measure(script("orange_juice.py", "settings", self.juice)).output)
        command = self.run("juice", settings)
        measure(command)
        (ours,), theirs = side_by_side([command], 5), measure(script("orange_juice.py", "econml", self.juice))
        faster, smaller = theirs.seconds / ours.seconds, theirs.peak_mb / ours.peak_mb
        yield Row(
            "Orange juice, whole run",
            f"{shown(ours)}, effect {self.overall('juice'):.2f}",
            "EconML `SparseLinearDML`, unit dummies",
            f"{shown(theirs)}, effect {json.loads(theirs.output)['estimate']:.2f}",
            f"{faster:.0f}× faster, 1/{smaller:.1f} of the memory",
            "30×, 1/10",
            faster >= 30 and smaller >= 10,
        )
        fits = json.loads(measure(script("orange_juice.py", "in-memory", self.juice)).output)
        ours_text, theirs_text = (
            f"{fit['seconds']:.3g} s, effect {fit['estimate']:.2f}" for fit in fits.values()
        )
        faster = fits["dynpanelai"]["seconds"] / fits["ours"]["seconds"]
        beside = "`dynpanelai.OrthogonalLasso`"
        yield Row(
            "Orange juice, `fit` in memory",
            ours_text,
            beside,
            theirs_text,
            f"{faster:.1f}× faster",
            "5×",
            faster >= 5,
        )
        yield self._first_stage(self.folder / "juice.yaml")

    def _first_stage(self, config: Path) -> Row:
        found = json.loads(measure(script("first_stage.py", config)).output)
        faster = found["glmnet_seconds"] / found["seconds"]
        return Row(
            "Orange juice, 20 first-stage fits with sparse unit effects",
            f"{found['seconds']:.3g} s, objective {found['objective']:.8f}",
            "`python-glmnet`",
            f"{found['glmnet_seconds']:.3g} s, objective {found['glmnet_objective']:.8f}",
            f"{faster:.0f}× faster",
            "15×",
            faster >= 15,
        )

    def clime(self) -> Iterator[Row]:
        compared, large = json.loads(measure(script("clime.py", "--headline")).output)
        yield Row(
            "CLIME, d = 1,000, n = 2,000",
            f"{compared['seconds']:.3g} s, objective {compared['sample_objective']:.8f}",
            f"HiGHS, {compared['highs_columns']} columns, scaled to all",
            f"{compared['highs_seconds']:.3g} s, objective {compared['highs_sample_objective']:.8f}",
            f"{compared['speedup']:,.0f}× faster",
            "30×",
            compared["speedup"] >= 30,
        )
        ours = f"{large['seconds']:.3g} s, {large['peak_mb']:,.0f} MB"
        yield Row("CLIME, d = 5,000, n = 2,000", ours, "", "", "", "< 2 GB", large["peak_mb"] < 2000)

    def rewrite(self, path: Path, settings: dict) -> list:
        return [
            sys.executable,
            "-c",
            REWRITE,
            path,
            self.folder / "rewritten.parquet",
            *settings["data"]["unit"],
            "week",
        ]

    def scale(self) -> Iterator[Row]:
        path, settings = self.scanner(1)
        labels = ["product", "store", "channel", "month"]
        dummies = {
            "data": settings["data"] | {"categorical": labels},
            "model": settings["model"] | {"controls": [*settings["model"]["controls"], *labels]},
        }
        penalised = dummies | {"model": dummies["model"] | {"unit_effects": "none"}}
        ordered = self.scanner(1, "by-unit")
        commands = [
            self.run("paper", settings),
            self.rewrite(path, settings),
            self.run("ordered", ordered[1]),
            self.rewrite(*ordered),
        ]
        commands += [self.run("dummies", dummies), self.run("penalised", penalised)]
        measure(commands[0])
        ours, polars, ours_ordered, polars_ordered, *wider = side_by_side(commands, 3)
        for work, name, cost, theirs in (
            ("The paper's size, 3.9 million rows, logged week by week", "paper", ours, polars),
            ("The same rows, already sorted by one integer key", "ordered", ours_ordered, polars_ordered),
        ):
            ratio, text = cost.seconds / theirs.seconds, f"{shown(cost)}, effect {self.overall(name):.3f}"
            met = ratio <= 5 and cost.peak_mb < 2000
            yield Row(
                work,
                text,
                "Polars reads, sorts, rewrites",
                shown(theirs),
                f"{ratio:.1f}× its time",
                "≤ 5×, < 2 GB",
                met,
            )
        works = (
            "With product, store, channel and month dummies",
            "The same dummies, penalised, with no unit effects",
        )
        for work, name, cost in zip(works, ("dummies", "penalised"), wider, strict=True):
            ratio, text = cost.seconds / ours.seconds, f"{shown(cost)}, effect {self.overall(name):.3f}"
            yield Row(
                work, text, "The paper's size", shown(ours), f"{ratio:.1f}× its time", "≤ 2×", ratio <= 2
            )
        large = measure(self.run("large", self.scanner(10)[1] | {"execution": {"memory_limit": "2GB"}}))
        ratio, text = large.seconds / ours.seconds, f"{shown(large)}, effect {self.overall('large'):.3f}"
        met = ratio <= 12 and large.peak_mb <= 2000
        work = "Ten times the rows, `memory_limit: 2GB`"
        yield Row(work, text, "The paper's size", shown(ours), f"{ratio:.1f}× its time", "≤ 12×, ≤ 2 GB", met)

    def items(self) -> Iterator[Row]:
        path, settings = self.scanner(1, "items")
        tree = settings | {
            "model": settings["model"] | {"heterogeneity": [], "hierarchy": ["category", "item"]}
        }
        commands = [self.run("few", settings), self.run("tree", tree), self.run("each", by_series(settings))]
        measure(commands[1])
        few, items, each, peer = side_by_side([*commands, script("within_by_group.py", path)], 3)
        faster = peer.seconds / few.seconds
        yield Row(
            "3.9 million rows, 40 groups",
            f"{shown(few)}, effect {self.overall('few'):.3f}",
            "pyfixest, a within regression by group",
            f"{shown(peer)}, effect {json.loads(peer.output)['estimate']:.3f}",
            f"{faster:.1f}× faster",
            "4×",
            faster >= 4,
        )
        yield against("The same, 2,000 items in a tree", items, "40 groups", few, 2, 2.5)
        yield against("The same, 18,608 groups", each, "40 groups", few, 3, 2.5)
        large = by_series(self.scanner(10, "items")[1]) | {"execution": {"memory_limit": "4GB"}}
        work = "39 million rows, 186,080 groups, `memory_limit: 4GB`"
        yield against(work, measure(self.run("all", large)), "18,608 groups", each, 12, 4)

    def sale_lines(self) -> Iterator[Row]:
        settings = json.loads(measure(script("sale_lines.py", "write", self.folder, 50_000_000)).output)
        tasks = ("ours", "polars-streaming", "polars-in-memory")
        ours, *engines = side_by_side([script("sale_lines.py", task, self.folder) for task in tasks], 3)
        polars = min(engines, key=lambda cost: cost.seconds)
        if any(cost.output != ours.output for cost in engines):
            raise RuntimeError(f"The panels differ: {ours.output} and {polars.output}")
        work = "50 million sale lines joined and summed to weeks"
        yield against(work, ours, "The bare Polars query, on its quicker engine", polars, 2, 2)
        whole = measure(self.run("lines", settings))
        text = f"{shown(whole)}, effect {self.overall('lines'):.3f}"
        yield Row(
            "The whole run on those lines, `memory_limit: 2GB`",
            text,
            "",
            "",
            "",
            "≤ 2 GB",
            whole.peak_mb <= 2000,
        )


def main() -> int:
    parts = ("orange_juice", "clime", "scale", "items", "sale_lines", "start_up")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--orange-juice", type=Path, default=ROOT.parent / "shared/data/orange_juice.parquet")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    print(f"{platform.system()} {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | orthopanel | Beside | It takes | Result |\n|---|---|---|---|---|")
    judged = []
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.orange_juice)
        for part in arguments.only:
            for row in getattr(bench, part)():
                print(f"| {row.work} | {row.ours} | {row.beside} | {row.theirs} | {row.result} |", flush=True)
                if row.met is not None:
                    judged.append(row)
    print("\nTargets:")
    for row in judged:
        print(f"  {'met' if row.met else 'missed':<6}  {row.work}: {row.target}")
    return int(not all(row.met for row in judged))


if __name__ == "__main__":
    sys.exit(main())
