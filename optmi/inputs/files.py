"""Writing a file that the user names."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from optmi.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the file's place in one step once it is written, so that a failure leaves the old file."""
    if not path.parent.is_dir():
        raise InputError(
            f"Cannot write {str(path)!r}: the folder {str(path.parent)!r} does not exist. Create it first."
        )
    try:
        with tempfile.TemporaryDirectory(dir=path.resolve().parent) as folder:
            draft = Path(folder, "draft" + path.suffix.lower())
            yield draft
            if path.is_file():
                shutil.copymode(path, draft)
            os.replace(draft, path.resolve())
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {error.strerror}. Choose a file in a writable folder."
        ) from error
