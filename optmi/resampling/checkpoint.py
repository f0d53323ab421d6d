"""A folder of finished tasks, so that a job that was stopped resumes. ``docs/parallel.md`` has its format.

A search is a fixed function of its tasks' outcomes. So running it again, with those that are done read from their
files, takes the course of an unbroken run.
"""

import json
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.resampling import stored

FORMAT = 1
MANIFESTS = "job.json", "job-copy.json"  # two, so that one that is cut short costs nothing
UNFINISHED = ".unfinished"
ROUNDING = 1e-10  # of a column's size: what another machine may compute differently

Model = Callable[[Array], Iterable[Array]]
"""The columns of numbers that a model gives at a point. It raises InputError where it has none."""


@dataclass(frozen=True)
class Checkpoint:
    folder: Path

    @classmethod
    def open(cls, folder: Any, options: Mapping[str, Any], model: Model, points: Array) -> "Checkpoint":
        """Begin a folder, or check that it is of the same job: the same ``options``, and the same ``model`` at the
        points that the folder names."""
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self, named = (
            cls(Path(folder).expanduser().absolute()),
            {n: stored.digest(v) for n, v in options.items()},
        )
        try:
            manifest = self._manifest()
            if manifest is None:
                sums = [_sums(model, point) for point in points]
                manifest = {"options": named, "points": points, "sums": sums}
            else:
                self._require_same(manifest, named, model)
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unusable(error) from None
        for name in MANIFESTS:
            if self._read(name) is None:
                self._write(name, manifest)
        return self

    def load(self, task: str) -> list[Any]:
        """A task's outcome in a list, which is empty if it has no whole file."""
        return self._read(f"task-{task}.json") or []

    def save(self, task: str, outcome: Any) -> None:
        self._write(f"task-{task}.json", [outcome])

    def _manifest(self) -> Any:
        found = next(filter(None, map(self._read, MANIFESTS)), None)
        held = self.folder.iterdir() if self.folder.exists() else ()
        if found is None and any(
            each.suffix != UNFINISHED and not each.name.startswith(".") for each in held
        ):
            raise self._refusal(f"holds files, but no readable {MANIFESTS[0]} says whose they are")
        return found

    def _require_same(self, manifest: Any, options: Mapping[str, str], model: Model) -> None:
        """An option that is None is left out, so that a later release may add one."""
        then, unset = manifest["options"], stored.digest(None)
        for name in {**options, **then}:
            if options.get(name, unset) != then.get(name, unset):
                raise self._refusal(f"is from a job that differs in its {name}")
        for point, before in zip(manifest["points"], manifest["sums"]):
            now = _sums(model, point)
            if now.shape != before.shape or (np.abs(now - before) > ROUNDING * before[:, 1:]).any():
                raise self._refusal("is from other data or another model")

    def _read(self, name: str) -> Any:
        try:
            content = json.loads((self.folder / name).read_text(encoding="utf-8"))
            if content["format"] > FORMAT:
                raise self._refusal(f"has format {content['format']}, from a later optmi than this one")
            return stored.decode(content["content"])
        except InputError:
            raise
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):  # absent or damaged
            return None

    def _write(self, name: str, content: Any) -> None:
        """The file appears whole or not at all."""
        text = json.dumps({"format": FORMAT, "content": stored.encode(content)}, allow_nan=False)
        partial = self.folder / f"{uuid.uuid4().hex}{UNFINISHED}"
        try:
            partial.write_text(text, encoding="utf-8")
            partial.replace(self.folder / name)
        except OSError as error:
            raise self._unusable(error) from None

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"The checkpoint {str(self.folder)!r} {why}. It is left as it was. Name a new folder, or make the same "
            "call as before."
        )

    def _unusable(self, error: OSError) -> InputError:
        return InputError(
            f"The checkpoint {str(self.folder)!r} cannot be used: {error.strerror}. Name a folder that you can write "
            "to, with room to spare. Any work in it is kept."
        )


def _sums(model: Model, point: Array) -> Array:
    """For each column, a sum in which every row has its own weight, and the size of that sum's terms."""
    try:
        with np.errstate(all="ignore"):
            terms = [
                np.nan_to_num(np.ravel(each), posinf=1.0, neginf=-1.0)
                * (2 + np.cos(np.arange(np.size(each))))
                for each in model(point)
            ]
            return np.nan_to_num(np.reshape([(each.sum(), np.abs(each).sum()) for each in terms], (-1, 2)))
    except InputError:
        return np.zeros((0, 2))
