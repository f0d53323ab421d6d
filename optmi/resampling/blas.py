"""One BLAS thread while optmi works, and the user's own number again afterwards."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


class _Limit:
    """A limit that several threads hold at once.

    threadpoolctl's own puts back what it saw on entry. For a library with one pool for the whole process, that is
    another thread's limit. So the first to enter notes the user's number, and the last to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders = 0
        self._usual: dict[int, int] = {}  # numbers of threads, by the library's place in the controller
        self._per_thread: set[int] = set()  # libraries, such as OpenMP, with a number for each thread

    def enter(self) -> dict[int, int]:
        """Set the limit, and return the numbers of threads that were in force."""
        with self._lock:
            seen = {at: each.num_threads for at, each in enumerate(_controller().lib_controllers)}
            if self._holders:
                self._per_thread |= {at for at, count in seen.items() if count != 1}
            else:
                self._usual, self._per_thread = seen, set()
            _set({at: 1 for at, count in seen.items() if count != 1})
            self._holders += 1
            return seen

    def leave(self, seen: dict[int, int]) -> None:
        with self._lock:
            self._holders -= 1
            own = {at: seen[at] for at in self._per_thread}
            _set(own if self._holders else self._usual | own)


_LIMIT = _Limit()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread: threads multiply with workers, and their number changes the last bits."""
    seen = _LIMIT.enter()
    try:
        yield
    finally:
        _LIMIT.leave(seen)


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be limited)

    return ThreadpoolController()


def _set(counts: dict[int, int]) -> None:
    if not counts:
        return
    # threadpoolctl 3.8 ignores all other threads until the one that set a number leaves a limit. This one is empty.
    with _controller().select(user_api=[]).limit(limits=1):
        for at, count in counts.items():
            _controller().lib_controllers[at].set_num_threads(count)
