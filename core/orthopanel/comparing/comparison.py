"""`Comparison`, and the record of several runs from which all its forms are made."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orthopanel.comparing import layout
from orthopanel.comparing.matching import KEY_COLUMNS, OVERALL, changes_from_first, matched_effects
from orthopanel.comparing.settings import differing_settings
from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.exports import as_csv
from orthopanel.report.formatting import names as quoted_names
from orthopanel.results import Results

if TYPE_CHECKING:
    import polars as pl

# Of each run's summary. One from an earlier release lacks some.
_DESCRIBED = (
    *("orthopanel", "outcome", "treatments", "rows_used", "units", "periods", "time", "unit_effects"),
    *("window", "cluster", "level", "warnings"),
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """Runs side by side. Each is measured against the first."""

    # What `orthopanel compare --format json` prints.
    summary: dict[str, Any]

    @property
    def effects(self) -> "pl.DataFrame":
        """A row for each effect, with each run's estimate and error, and the later runs' change and move."""
        import polars as pl

        columns, rows = self._wide()
        kinds = {name: pl.String if name in (*KEY_COLUMNS, "label") else pl.Float64 for name in columns}
        return pl.DataFrame(rows, schema=kinds)

    @property
    def changes(self) -> list[dict[str, Any]]:
        """For each run after the first, the effects that `moved`, and the groups that `came` or `went`."""
        return self.summary["changes"]

    @property
    def settings(self) -> dict[str, list[Any]]:
        """Each setting that differs, with its value in each run."""
        return {each["key"]: each["values"] for each in self.summary["settings"]}

    def to_csv(self) -> str:
        return as_csv(*self._wide())

    def to_latex(self) -> str:
        """A `tabular` with a column for each run, and standard errors in parentheses."""
        return layout.latex(self.summary)

    def __repr__(self) -> str:
        cells = layout.side_by_side(self.summary, layout.excerpt(self.summary["effects"]))
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for name, *rest in cells
        ]
        remarks = [
            f"{label}: {text}"
            for each in self.changes
            for label, text in layout.named_changes(self.summary, each)
        ]
        remarks += [f"{key}: {' | '.join(values)}" for key, *values in layout.setting_rows(self.summary)]
        remarks += [note["message"] for note in self.summary["notes"]]
        size = f"{len(self.summary['runs'])} runs, {len(self.summary['effects']):,} effects"
        return "\n".join([f"<orthopanel.Comparison: {size}>", *map(str.rstrip, lines), *remarks])

    def _wide(self) -> tuple[list[str], list[dict[str, Any]]]:
        effects = self.summary["effects"]
        keys = [*KEY_COLUMNS, *(["label"] if any(effect["label"] for effect in effects) else [])]
        figures = {
            f"{figure}_{run['name']}": (place, figure)
            for place, run in enumerate(self.summary["runs"])
            for figure in ("estimate", "std_error", "change", "move")[: 4 if place else 2]
        }
        rows = [
            {key: effect[key] for key in keys}
            | {name: (effect["runs"][place] or {}).get(figure) for name, (place, figure) in figures.items()}
            for effect in effects
        ]
        return [*keys, *figures], rows


def compare_runs(runs: Sequence[Results], names: Sequence[str] | None, by: str | None) -> Comparison:
    """With `by`, only the overall effects and that column's groups are compared."""
    if len(runs) < 2:
        raise ConfigError(f"compare needs two runs or more, and got {len(runs)}.")
    names = _names_of([run.folder for run in runs]) if names is None else list(map(str, names))
    if not len(runs) == len(names) == len(set(names)):
        raise ConfigError(f"compare needs a different name for each of its {len(runs)} runs, or no names.")
    effects = matched_effects(runs)
    if by is not None:
        if by not in (known := list(dict.fromkeys(effect["by"] for effect in effects))):
            raise ConfigError(
                f"No run has effects by '{by}'.{did_you_mean(by, known)} The choices are: {', '.join(known)}."
            )
        effects = [effect for effect in effects if effect["by"] in (OVERALL, by)]
    return Comparison(
        {
            "runs": [_describe(run, name) for run, name in zip(runs, names, strict=True)],
            "effects": effects,
            "changes": [
                {"run": name, "against": names[0], **changes_from_first(effects, place)}
                for place, name in enumerate(names[1:], 1)
            ],
            "settings": differing_settings([run.config for run in runs]),
            "notes": _notes(runs),
        }
    )


def _names_of(folders: Sequence[Path | None]) -> list[str]:
    """The shortest ends of their paths that tell the folders apart. A run without one has its number."""
    paths = [folder.resolve().parts if folder else (str(place),) for place, folder in enumerate(folders, 1)]
    length = 1
    while len({path[-length:] for path in paths}) < len(set(paths)):
        length += 1
    names = [Path(*path[-length:]).as_posix() for path in paths]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({place})" for place, name in enumerate(names, 1)]


def _describe(run: Results, name: str) -> dict[str, Any]:
    return {
        "name": name,
        "folder": run.folder and str(run.folder),
        **{key: run.summary.get(key) for key in _DESCRIBED},
        "time_effects": run.config["model"]["time_effects"],
    }


def _notes(runs: Sequence[Results]) -> list[dict[str, str]]:
    notes = {}
    if len(outcomes := list(dict.fromkeys(run.summary["outcome"] for run in runs))) > 1:
        notes["outcomes_differ"] = (
            f"The outcomes are {quoted_names(outcomes)}. Moves make sense only if they share a scale."
        )
    if len(versions := list(dict.fromkeys(run.summary["orthopanel"] for run in runs))) > 1:
        notes["versions_differ"] = (
            f"The runs come from versions {' and '.join(versions)} of orthopanel, which may itself move them."
        )
    if any(run.config["model"].get("horizons") for run in runs):
        notes["same_period"] = "These are same-period effects. The lasting ones are in each run's responses."
    return [{"code": code, "message": message} for code, message in notes.items()]
