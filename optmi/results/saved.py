"""A result that was read back from its file."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from optmi.errors import InputError
from optmi.results import plots, storage
from optmi.results.summary import Column, Picture, Result, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENTRIES: dict[str, Any] = {
    "kind": str,
    "saved": str,
    "versions": dict,
    "seed": int | None,
    "options": dict,
    "attributes": dict,
}


class SavedResult(Result):
    """What ``optmi.load`` returns: a result's numbers and words, without its model or its data.

    It has the result's own attributes, such as ``notes``, ``witnesses`` or ``pvalue``, as plain values and tables.
    ``solves`` is the table of the log. A ``region`` and each draw's statistics are not saved.
    """

    def __init__(self, _record: dict[str, Any]) -> None:
        self._record = _record

    @property
    def kind(self) -> str:
        """The name of the result's class, such as "Projection"."""
        return self._entry("kind")

    @property
    def options(self) -> dict[str, dict[str, Any]]:
        """Each call that led to the result, with its arguments and defaults. Data and functions are only named."""
        return self._entry("options")

    @property
    def seed(self) -> int | None:
        """The seed of its draws. None if no call took one."""
        return self._entry("seed")

    @property
    def versions(self) -> dict[str, str]:
        """Those of optmi, Python and the numerical libraries when it was saved."""
        return self._entry("versions")

    def summary(self) -> Summary:
        """The summary, as it was when the result was saved."""
        return Summary(*self._entry("summary"))

    def conf_int(self) -> pd.DataFrame:
        """The intervals, in the columns ``lower`` and ``upper``. Those of GMM are its default 95% ones.

        Raises:
            InputError: If the result has none, as a test does not.
        """
        return self._needed("intervals")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the result's own picture or, if that needs its model, its intervals.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.

        Raises:
            InputError: If the result has neither.
        """
        return self._draw(ax)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (attributes := self._record["attributes"]):
            raise AttributeError(f"A saved result has no {name!r}. dir() lists what it has.")
        return storage.decode(attributes[name])

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._record["attributes"]]

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A result is read-only, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    def _contents(self) -> dict[str, Any]:
        return {key: self._entry(key) for key in self._record}

    def _column(self, alpha: float) -> Column:
        return Column(*self._needed("column"))

    def _picture(self) -> Picture:
        return self._needed("picture")

    def _entry(self, key: str) -> Any:
        return storage.decode(self._record[key])

    def _needed(self, key: str) -> Any:
        if (found := self._entry(key)) is None:
            raise InputError(
                f"A saved {self.kind} has no {key.replace('column', 'intervals')}. Use its summary()."
            )
        return found


def load(path: Any) -> SavedResult:
    """Read a file that a result's ``save`` wrote, in this release or an earlier one. Nothing in it is executed.

    Args:
        path: The file.

    Returns:
        The result, with ``summary``, ``conf_int``, ``plot`` and its attributes. ``optmi.table`` takes it too.

    Raises:
        InputError: If the file cannot be read, is not a saved result, is cut short or damaged, or has a later format.

    Examples:
        >>> import pathlib
        >>> import tempfile
        >>> import optmi
        >>> model = optmi.LinearInequalities(estimates=[-1, 2], variance=[[0.01, 0], [0, 0.01]], target=[-1, 1], seed=7)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.project(method="conditional").save(pathlib.Path(folder, "result.json"))
        ...     result = optmi.load(pathlib.Path(folder, "result.json"))
        >>> result.conf_int().round(3)
               lower  upper
        theta  0.836  2.164
        >>> result.seed, result.options["LinearInequalities.project"]
        (7, {'method': 'conditional', 'alpha': 0.05})
    """
    result = SavedResult(storage.read(path))
    try:
        contents = result._contents()
        result.summary()
        wrong = [key for key, kind in _ENTRIES.items() if not isinstance(contents[key], kind)]
        wrong += ["intervals"] * (not isinstance(contents["intervals"], pd.DataFrame | None))
        wrong += ["column"] * bool(contents["column"] and not len(Column(*contents["column"]).table.columns))
        wrong += ["picture"] * bool(contents["picture"] and contents["picture"][0] not in plots.PICTURES)
        if wrong:
            raise KeyError(wrong[0])
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise InputError(
            f"{str(path)!r} is damaged: an entry is missing or was changed ({error!r}). Copy or save it again."
        ) from None
    return result
