"""Stores a stage's dataclass as JSON, with its tables as Parquet and its arrays as .npy beside it."""

import dataclasses
import json
import types
from collections.abc import Callable, Mapping
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel.runtime.workspace import Part
from orthopanel.store.cache_keys import INDEX
from orthopanel.store.writing import write_file, write_text

Value = TypeVar("Value")

_INLINE_CELLS = 64


def save(value: Any, folder: Path, tables_in: str = "") -> None:
    """Files are named after the fields that hold them. Parts were written when they were made."""

    def encode(item: Any, name: str) -> Any:
        if isinstance(item, Part):
            assert item.path is not None
            return {"rows": item.rows, "file": item.path.relative_to(folder).as_posix()}
        if isinstance(item, pl.DataFrame):
            write_file(folder / f"{tables_in}{name}.parquet", item.write_parquet)
            return {"file": f"{tables_in}{name}.parquet"}
        if isinstance(item, sparse.csr_array):
            pieces = {
                key: encode(getattr(item, key), f"{name}.{key}") for key in ("data", "indices", "indptr")
            }
            return {**pieces, "shape": [int(length) for length in item.shape]}
        if isinstance(item, np.ndarray):
            if item.size <= _INLINE_CELLS and np.isfinite(item).all():
                return {"dtype": item.dtype.name, "shape": item.shape, "values": item.ravel().tolist()}
            write_file(folder / f"{name}.npy", lambda path: _save_array(path, item))
            return {"file": f"{name}.npy"}
        if dataclasses.is_dataclass(item):
            prefix = f"{name}." if name else ""
            return {
                field.name: encode(getattr(item, field.name), prefix + field.name)
                for field in dataclasses.fields(item)
            }
        if isinstance(item, Mapping):
            # Keys are the user's column names, which need not be valid file names.
            return {key: encode(each, f"{name}.{n}") for n, (key, each) in enumerate(item.items())}
        if isinstance(item, list | tuple):
            return [
                each if isinstance(each, str) else encode(each, f"{name}.{n}") for n, each in enumerate(item)
            ]
        return item.item() if isinstance(item, np.generic) else item

    write_text(folder / INDEX, json.dumps(encode(value, ""), ensure_ascii=False))


def restore(kind: type[Value], folder: Path) -> Value:
    return decode(
        kind, json.loads((folder / INDEX).read_bytes()), lambda name: (folder / name).read_bytes(), folder
    )


def decode(kind: Any, stored: Any, read: Callable[[str], bytes], folder: Path | None = None) -> Any:
    """The annotation `kind` says what to build, so nothing in a file can name code to run."""
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if stored is None:
        return None
    if origin in (Union, types.UnionType):
        options = [option for option in arguments if option is not type(None)]
        return decode(options[0], stored, read, folder) if len(options) == 1 else stored
    if origin is Part:
        assert folder is not None
        return Part(stored["rows"], folder / stored["file"])
    if origin is pl.DataFrame:
        return pl.read_parquet(BytesIO(read(stored["file"])))
    if origin is sparse.csr_array:
        pieces = tuple(decode(np.ndarray, stored[key], read) for key in ("data", "indices", "indptr"))
        return sparse.csr_array(pieces, shape=tuple(stored["shape"]))
    if origin is np.ndarray or getattr(origin, "__name__", "") == "NDArray":
        if "file" in stored:
            return np.load(BytesIO(read(stored["file"])), allow_pickle=False)
        return np.array(stored["values"], dtype=stored["dtype"]).reshape(stored["shape"])
    if hasattr(origin, "__dataclass_fields__"):
        hints = _hints(origin)
        return origin(**{name: decode(hints[name], value, read, folder) for name, value in stored.items()})
    if origin is dict:
        return {key: decode(arguments[1], value, read, folder) for key, value in stored.items()}
    if origin is tuple and arguments[-1] is not Ellipsis:
        return tuple(decode(each, value, read, folder) for each, value in zip(arguments, stored, strict=True))
    if origin in (list, tuple):
        return origin(
            stored if arguments[0] is str else (decode(arguments[0], each, read, folder) for each in stored)
        )
    return stored


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _save_array(path: Path, array: np.ndarray) -> None:
    with path.open("wb") as file:
        # Given a real file, NumPy writes through C's buffers, and can miss a full disk when it closes them.
        np.save(types.SimpleNamespace(write=file.write), array, allow_pickle=False)
