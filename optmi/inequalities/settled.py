"""The result of a SPUR2 test that its second test has settled. The rest of it waits until it is read."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from optmi.inputs.named import Named
from optmi.results.summary import Summary
from optmi.results.tests import TestResult


def _of_the_whole(name: str) -> Any:
    return property(lambda self: getattr(self._whole, name))


class Settled(TestResult):
    """``finish`` gives the whole result. If that is ``slow``, the summary does not ask for it."""

    statistic = _of_the_whole("statistic")
    notes = _of_the_whole("notes")
    counts = _of_the_whole("counts")
    solves = _of_the_whole("solves")
    _reference = _of_the_whole("_reference")
    _finish: Callable[[], TestResult]
    _slow: bool

    def __init__(
        self, theta: Named[float], alpha: float, finish: Callable[[], TestResult], slow: bool
    ) -> None:
        vars(self).update(theta=theta, method="SPUR2", alpha=alpha, reject=False, _finish=finish, _slow=slow)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (TestResult,), self._whole.__getstate__()

    @cached_property
    def _whole(self) -> TestResult:
        return self._finish()

    def summary(self) -> Summary:
        """The decision in words, with the numbers behind it unless they need a slow search."""
        if not self._slow or "_whole" in vars(self):
            return super().summary()
        return Summary(
            "SPUR2 test",
            [
                self._decision(),
                "SPUR2's second test accepts, so SPUR2 does whatever the misspecification index is. The statistic "
                "and the p-value need a search in every draw, which is slow for moments that are solved numerically. "
                "Reading .pvalue runs it.",
            ],
        )
