"""The file of a saved result: strict JSON, in which an object with the one key "$kind" holds a value that JSON lacks.

Every later release reads every earlier format. ``tests/results/saved`` has a sample of each.
"""

import datetime
import hashlib
import json
import math
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import optmi
from optmi.errors import InputError
from optmi.inputs.files import replacing

MARK, FORMAT = "optmi result", 1
_LIBRARIES = ("numpy", "scipy", "pandas", "pyomo", "highspy", "casadi", "daqp", "pot", "formulaic")


def provenance() -> dict[str, Any]:
    """When a result is saved, and with what."""
    versions = {"optmi": optmi.__version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    return {"saved": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"), "versions": versions}


def write(path: Any, record: Mapping[str, Any]) -> None:
    """A line for each entry of the record."""
    entries = {MARK: FORMAT} | {key: encode(value) for key, value in record.items()}
    entries["checksum"] = _checksum(entries)
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries.items())
    with replacing(_path(path)) as draft, draft.open("w", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
        file.flush()
        os.fsync(file.fileno())


def read(path: Any) -> dict[str, Any]:
    """The record, with its values still encoded."""
    name = repr(str(path))
    try:
        content = _path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Give the path of a saved result.") from None
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        if MARK.encode() in content[:100]:
            raise InputError(f"{name} is cut short or damaged ({error}). Copy or save it again.") from None
        record = None
    if not isinstance(record, dict) or type(record.get(MARK)) is not int:
        raise InputError(f"{name} is not a saved result. Give a file that a result's save() wrote.")
    if (version := record[MARK]) > FORMAT:
        raise InputError(
            f"{name} has the later format {version}, and this optmi reads up to format {FORMAT}. Upgrade optmi."
        )
    if record.pop("checksum", None) not in (None, _checksum(record)):
        raise InputError(
            f"{name} is damaged, or was edited after it was saved. Copy or save it again. To read an edit of your "
            "own, delete the file's checksum."
        )
    del record[MARK]
    return record


def _checksum(entries: Mapping[str, Any]) -> str:
    """Of the values alone, so that a tool may lay the file out anew, sort its keys or write 1.0 as 1."""
    values = json.loads(json.dumps(entries), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, such as 'result.json', not {type(path).__name__}.")
    return Path(path).expanduser()


def encode(value: Any) -> Any:
    """A value of another kind, such as a date, becomes its text. Its column's dtype restores it."""
    if isinstance(value, np.number | np.bool_ | np.ndarray):
        return encode(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": repr(value)}
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list):
        return list(map(encode, value))
    if isinstance(value, tuple):
        return {"$tuple": encode(list(value))}
    if isinstance(value, Mapping):
        entries = {str(key): encode(each) for key, each in value.items()}
        return {"$mapping": entries} if _kind(entries) else entries
    if isinstance(value, pd.DataFrame):
        data = [_typed(value.iloc[:, at]) for at in range(value.shape[1])]
        return {"$table": {"index": _labels(value.index), "columns": _labels(value.columns), "data": data}}
    if isinstance(value, pd.Series):
        return {"$series": {"name": encode(value.name), "index": _labels(value.index), "data": _typed(value)}}
    return str(value)


def decode(tree: Any) -> Any:
    """New objects each time, so that no reader can change another's."""
    if not isinstance(tree, dict):
        return list(map(decode, tree)) if isinstance(tree, list) else tree
    kind = _kind(tree)
    body = tree[kind] if kind else tree
    if kind == "$table":
        index = _index(body["index"])
        table = pd.DataFrame({at: _series(each, index) for at, each in enumerate(body["data"])}, index)
        return table.set_axis(_index(body["columns"]), axis=1)
    if kind == "$series":
        return _series(body["data"], _index(body["index"])).rename(decode(body["name"]))
    if kind in ("", "$mapping"):
        return {key: decode(each) for key, each in body.items()}
    return {"$float": float, "$tuple": tuple}[kind](decode(body))


def _kind(tree: dict[str, Any]) -> str:
    return key if len(tree) == 1 and (key := next(iter(tree))).startswith("$") else ""


def _typed(values: pd.Series | pd.Index) -> dict[str, Any]:
    return {"dtype": str(values.dtype), "values": encode(values.tolist())}


def _labels(index: pd.Index) -> list[dict[str, Any]]:
    return [
        {"name": encode(name), **_typed(index.get_level_values(at))} for at, name in enumerate(index.names)
    ]


def _series(body: Mapping[str, Any], index: pd.Index | None = None) -> pd.Series:
    return pd.Series(decode(body["values"]), index, body["dtype"])


def _index(levels: list[Mapping[str, Any]]) -> pd.Index:
    found = [
        pd.Index(values := _series(each), values.dtype, name=decode(each["name"]), tupleize_cols=False)
        for each in levels
    ]
    return pd.MultiIndex.from_arrays(found) if len(found) > 1 else found[0]
