"""Runs of seconds, and the solvers on their own."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from comparisons import ROOT, Bench, Row, shown
from processes import ORTHOPANEL, measure, script, side_by_side


def sample(bench: Bench) -> Iterator[Row]:
    run = [*ORTHOPANEL, "run", ROOT / "configs/minimal.yaml", "--output", bench.folder / "sample", "--quiet"]
    forced = [*run, "--force"]
    cold = measure(forced, {"NUMBA_CACHE_DIR": str(bench.folder / "empty-cache")})
    measure(forced)
    warm, bare = side_by_side([forced, [*forced, "--set", "report=false"]], 7)
    measure(run)
    (again,) = side_by_side([run], 7)
    compiling = f"{cold.seconds - warm.seconds:.1f} s of compiling"
    yield Row("The sample", shown(warm), "Its first run after installing", shown(cold), compiling)
    share = warm.seconds / bare.seconds - 1
    yield Row(
        "The same", shown(warm), "Without its report", shown(bare), f"{share:+.0%}", "≤ +33%", share <= 1 / 3
    )
    yield Row("A second run with nothing changed", shown(again), "", "", "")


def orange_juice(bench: Bench) -> Iterator[Row]:
    if not bench.juice.exists():
        print(
            f"Skipping orange juice: {bench.juice} is absent, and the project may not ship it.",
            file=sys.stderr,
        )
        return
    settings = json.loads(measure(script("orange_juice.py", "settings", bench.juice)).output)
    command = bench.run("juice", settings)
    measure(command)
    (ours,) = side_by_side([command], 7)
    theirs = measure(script("orange_juice.py", "econml", bench.juice))
    faster, smaller = theirs.seconds / ours.seconds, theirs.peak_mb / ours.peak_mb
    yield Row(
        "Orange juice, whole run",
        f"{shown(ours)}, effect {bench.overall('juice'):.2f}",
        "EconML `SparseLinearDML`, unit dummies",
        f"{shown(theirs)}, effect {json.loads(theirs.output)['estimate']:.2f}",
        f"{faster:.0f}× faster, 1/{smaller:.1f} of the memory",
        "1/10 of the memory",
        smaller >= 10,
    )
    fits = json.loads(measure(script("orange_juice.py", "in-memory", bench.juice)).output)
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
    yield _first_stage(bench.folder / "juice.yaml")


def _first_stage(config: Path) -> Row:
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


def clime(bench: Bench) -> Iterator[Row]:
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
