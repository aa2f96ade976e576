"""Reads a finished run's folder. Every file is checked against one manifest, so two runs never mix."""

import json
import time
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import Any

from orthopanel._base.checksums import checksum_of
from orthopanel.errors import ConfigError, DataError
from orthopanel.results import LATER_TABLES, TABLES, Results, empty_table
from orthopanel.store.cache_keys import FOLDERS, INDEX, RESULTS
from orthopanel.store.manifest import JOURNAL, MANIFEST, Manifest, pending_folder, read_intact

SUMMARY = "summary.json"
RECORDS = "effects.json"
CONFIG = "config.yaml"
# Files are read at once up to this total, so that results outlive a later run in the same folder.
_SNAPSHOT_BYTES = 100e6
_ATTEMPTS = 3


class _Files:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self._folder = folder
        self._places = {
            name: (digest, pending_folder(folder, stage, record["token"]) / name)
            for stage, record in manifest["stages"].items()
            for name, digest in record["files"].items()
        }
        self.residuals = sorted(
            (name for name in self._places if _is_residual_part(name)), key=lambda name: (len(name), name)
        )
        self._held: dict[str, bytes] = {}
        for name in (SUMMARY, RECORDS, TABLES["effects"], TABLES["coefficients"]):
            self._held[name] = self.read(name)

    def snapshot(self) -> bool:
        """Whether every file could be read. One that could not is reported if it is ever asked for."""
        allowance, complete = _SNAPSHOT_BYTES, True
        second = FOLDERS["second_stage"]
        wanted: tuple[str, ...] = (FOLDERS["bands"], f"{second}/{INDEX}", f"{second}/modifier_sums")
        wanted += (f"{FOLDERS['panel']}/{INDEX}", f"{FOLDERS['panel']}/price_history")
        last_stage = [name for name in self._places if name.startswith(wanted)]
        tables = [name for name in TABLES.values() if name in self._places]
        for name in dict.fromkeys([*tables, *last_stage, *self.residuals]):
            pending = self._places[name][1]
            try:
                size = (pending if pending.exists() else self._folder / name).stat().st_size
                if size <= allowance:
                    self._held[name], allowance = self.read(name), allowance - size
            except (OSError, DataError):
                complete = False
        return complete

    def read(self, name: str) -> bytes:
        if name in self._held:
            return self._held[name]
        digest, pending = self._places.get(name, ("", self._folder / name))
        # While a run is being published, a file is still pending or already in place.
        for path in (self._folder / name, pending, self._folder / name):
            try:
                content = path.read_bytes()
            except OSError:
                continue
            if checksum_of(content) == digest:
                return content
        raise DataError(
            f"{self._folder / name} is missing, damaged, or was replaced by a later run. "
            "Run the config again to remake it, then load the folder again."
        )

    def fetch(self, name: str) -> Any:
        if name == "records":
            return json.loads(self.read(RECORDS))
        if name in ("effect_model", "joint_errors", "cross_model", "modifier_sums", "price_history"):
            from scipy import sparse

            from orthopanel.data.columns.price_history import PriceHistory
            from orthopanel.effects.effect_model import EffectModel, JointErrors
            from orthopanel.effects.pairs import CrossModel
            from orthopanel.store.codec import decode

            stage, kind = {
                "effect_model": ("bands", EffectModel),
                "joint_errors": ("bands", JointErrors),
                "cross_model": ("bands", CrossModel),
                "modifier_sums": ("second_stage", list[sparse.csr_array]),
                "price_history": ("panel", PriceHistory),
            }[name]

            def read(file: str) -> bytes:
                return self.read(f"{FOLDERS[stage]}/{file}")

            # Format 1 has no joint errors, and no release before 0.2 kept a price history.
            return decode(kind, json.loads(read(INDEX)).get(name), read)
        import polars as pl

        if name == "residuals":
            rows = pl.concat([pl.read_parquet(BytesIO(self.read(part))) for part in self.residuals])
            return rows if json.loads(self.read(SUMMARY))["time"] else rows.sort("row")
        if name in LATER_TABLES and TABLES[name] not in self._places:
            return empty_table(name)
        return pl.read_parquet(BytesIO(self.read(TABLES[name])))


def load_results(folder: Path) -> Results:
    if not folder.is_dir():
        raise ConfigError(f"{folder} is not a folder. Give the output folder of a run.")
    files = _open(folder.absolute())
    return Results(json.loads(files.read(SUMMARY)), files.fetch, folder)


def _open(folder: Path) -> _Files:
    """Another run may publish between reading the manifest and reading its files."""
    for attempt in range(1, _ATTEMPTS + 1):
        manifest = read_intact(folder / JOURNAL) or read_intact(folder / MANIFEST)
        try:
            if manifest is None or RESULTS not in manifest["stages"]:
                raise DataError(
                    f"{folder} holds no finished run, or its {MANIFEST} is damaged. Run the config again."
                )
            files = _Files(folder, manifest)
            if files.snapshot() or attempt == _ATTEMPTS:
                return files
        except DataError:
            if attempt == _ATTEMPTS:
                raise
        time.sleep(0.05)
    raise AssertionError


def _is_residual_part(name: str) -> bool:
    path = PurePosixPath(name)
    return str(path.parent) == FOLDERS["residuals"] and path.suffix == ".parquet"
