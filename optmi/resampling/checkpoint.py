"""A folder of finished tasks, so that a job that was stopped resumes. ``docs/parallel.md`` has its format.

A search is a fixed function of its tasks' outcomes. So running it again, with those that are done read from their
files, takes the course of an unbroken run.
"""

import contextlib
import glob
import json
import os
import sys
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optmi.errors import InputError
from optmi.resampling.stored import decode, digest, encode

FORMAT = 2
DESCRIPTIONS = "job-2.json", "job-2-copy.json"  # two, so that one that is damaged costs nothing
UNFINISHED = ".unfinished"
_DAMAGED = OSError, ValueError, LookupError, TypeError


@dataclass(frozen=True)
class Checkpoint:
    """``owner`` is part of each task's name, so no other job, model, Python or optmi ever reads it."""

    folder: Path
    owner: str

    @classmethod
    def open(cls, folder: Any, job: Mapping[str, Any], model: str) -> "Checkpoint":
        """Begin a folder, or check that it is of this ``job``: the data and the options, as the user gave them.

        An option that is None is left out, so that a later release may add one. ``model`` is a hash of all else.
        """
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
        ours = {name: digest(value) for name, value in job.items() if value is not None}
        sources = sorted(glob.glob(f"{glob.escape(str(Path(__file__).parents[1]))}/**/*.py", recursive=True))
        code = sys.implementation.cache_tag, [Path(each).read_text(encoding="utf-8") for each in sources]
        self = cls(Path(folder).expanduser().absolute(), digest(ours, model, code))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            held = {name for name in os.listdir(self.folder) if name[0] != "." and UNFINISHED not in name}
        except OSError as error:
            raise self._unusable(error) from None
        if held.isdisjoint(DESCRIPTIONS) and (not held or self._is_of_format_1()):
            self._write(DESCRIPTIONS[0], ours, _place_first)
        copies = {name: self._read(name) for name in DESCRIPTIONS}
        if not (theirs := next(filter(None, copies.values()), None)):
            raise self._refusal(
                "holds files, but nothing readable says whose they are, or they are from a later optmi"
            )
        for name in ours | theirs:
            if ours.get(name) != theirs.get(name):
                raise self._refusal(f"is from a job that differs in its {name}")
        for name in (name for name, copy in copies.items() if not copy):
            self._write(name, ours)
        return self

    def load(self, task: str) -> list[Any]:
        """A task's outcome in a list, which is empty if it has no whole file."""
        return self._read(self._file_of(task)) or []

    def save(self, task: str, outcome: Any) -> None:
        self._write(self._file_of(task), [outcome])

    def _file_of(self, task: str) -> str:
        return f"task-2-{digest(self.owner, task)}.json"

    def _is_of_format_1(self) -> bool:
        for name in ("job.json", "job-copy.json"):
            with contextlib.suppress(*_DAMAGED):
                return bool(json.loads((self.folder / name).read_bytes())["format"] == 1)
        return False

    def _read(self, name: str) -> Any:
        with contextlib.suppress(*_DAMAGED):
            found = json.loads((self.folder / name).read_bytes())
            if found["format"] == FORMAT and found["checksum"] == digest(name, json.dumps(found["content"])):
                return decode(found["content"])
        return None

    def _write(self, name: str, value: Any, place: Callable[[Path, Path], None] = os.replace) -> None:
        """The file appears whole or not at all."""
        content, partial = encode(value), self.folder / f"{uuid.uuid4().hex}{UNFINISHED}"
        whole = {"format": FORMAT, "checksum": digest(name, json.dumps(content)), "content": content}
        try:
            partial.write_text(json.dumps(whole, allow_nan=False), encoding="utf-8")
            place(partial, self.folder / name)
        except OSError as error:
            raise self._unusable(error) from None
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()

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


def _place_first(partial: Path, path: Path) -> None:
    """Of two jobs that start together, only one describes the folder."""
    with contextlib.suppress(OSError):
        os.link(partial, path)
    if not path.exists():  # a disk without hard links
        os.replace(partial, path)
