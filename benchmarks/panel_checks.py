"""The share of a run's processor time that goes to the checks on the panel.

    python benchmarks/panel_checks.py FOLDER [scanner] [retail] [lines]

Each input has about 3.9 million rows. The run has one thread, so that nothing else is timed with the checks.
"""

import json
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from processes import measure, script

import orthopanel
from orthopanel.data.checks.panel import PanelChecks
from orthopanel.data.checks.sample import RowsToCheck
from orthopanel.stages.s1_panel import loading

SPENT: Counter[str] = Counter()


def timed(function: Callable) -> Callable:
    def wrapper(*arguments: object) -> object:
        started = time.process_time()
        result = function(*arguments)
        result = list(result) if isinstance(result, Iterator) else result
        SPENT[function.__name__] += time.process_time() - started
        return result

    return wrapper


def config_of(kind: str, folder: Path) -> dict:
    if kind == "lines":
        return json.loads(measure(script("sale_lines.py", "write", folder, 3_900_000)).output)
    path = folder / f"{kind}.parquet"
    if kind == "scanner":
        return json.loads(measure(script("scanner_panel.py", path, 1, "by-week")).output)
    measure(script("retail_panel.py", path))
    derive = {"log_units": "ln(units)", "log_price": "ln(price)"}
    return {
        "data": {"path": str(path), "unit": ["store", "item"], "time": "week", "derive": derive},
        "model": {"outcome": "log_units", "treatment": "log_price", "heterogeneity": "category"},
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("glimpse", "totals", "price_warnings"):
        setattr(PanelChecks, name, timed(getattr(PanelChecks, name)))
    RowsToCheck.add, loading.column_warnings = timed(RowsToCheck.add), timed(loading.column_warnings)
    for kind in sys.argv[2:] or ("scanner", "retail", "lines"):
        config = folder / f"{kind}.yaml"
        config.write_text(json.dumps(config_of(kind, folder) | {"execution": {"threads": 1}}))
        SPENT.clear()
        started = time.process_time()
        results = orthopanel.run(config, output=folder / kind, force=True)
        whole, checks = time.process_time() - started, SPENT.total()
        parts = ", ".join(f"{name} {seconds:.2f}" for name, seconds in SPENT.items())
        print(f"{kind}: {checks:.2f} s of {whole:.1f} s, or {checks / (whole - checks):.1%} more ({parts})")
        print("  warnings:", [warning["code"] for warning in results.warnings])
