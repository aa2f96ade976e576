"""The rows of the speed table, and the runs that they compare."""

import json
from pathlib import Path
from typing import NamedTuple

import yaml
from processes import ORTHOPANEL, Cost, measure, script

ROOT = Path(__file__).parent.parent


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    theirs: str
    result: str
    target: str = ""
    # None for a row that is only reported.
    met: bool | None = None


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
        f"{ratio:.2f}× its time",
        f"≤ {times}×, ≤ {gigabytes} GB",
        met,
    )


def faster(work: str, cost: Cost, beside: str, theirs: Cost, times: float) -> Row:
    ratio = theirs.seconds / cost.seconds
    return Row(work, shown(cost), beside, shown(theirs), f"{ratio:.1f}× faster", f"{times}×", ratio >= times)


class Bench:
    """This process stays small, since a child's peak memory starts from its parent's."""

    def __init__(self, folder: Path, orange_juice: Path) -> None:
        self.folder, self.juice = folder, orange_juice.absolute()
        self._written: dict[Path, dict] = {}

    def run(self, name: str, settings: dict) -> list:
        path = self.folder / f"{name}.yaml"
        path.write_text(yaml.safe_dump(settings))
        return [*ORTHOPANEL, "run", path, "--output", self.folder / name, "--force", "--quiet"]

    def overall(self, name: str) -> float:
        return json.loads((self.folder / name / "effects.json").read_text())["effects"][0]["estimate"]

    def ordinary_retail(self) -> dict:
        """The config of one elasticity for each category, on `retail_panel.py`'s sales."""
        path = self.folder / "retail.parquet"
        if not path.exists():
            measure(script("retail_panel.py", path))
        derive = {"log_units": "ln(units)", "log_price": "ln(price)"}
        data = {"path": str(path), "unit": ["store", "item"], "time": "week", "derive": derive}
        return {
            "data": data | {"lags": dict.fromkeys(derive, 1)},
            "model": {"outcome": "log_units", "treatment": "log_price", "heterogeneity": "category"},
        }

    def scanner(self, scale: int, layout: str = "by-week") -> tuple[Path, dict]:
        path = self.folder / f"scanner-{scale}-{layout}.parquet"
        if path not in self._written:
            self._written[path] = json.loads(measure(script("scanner_panel.py", path, scale, layout)).output)
        return path, self._written[path]
