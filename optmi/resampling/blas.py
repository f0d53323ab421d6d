"""One BLAS thread while optmi works, and the user's own number again afterwards."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_holders = 0
_usual: dict[int, int] = {}  # the user's numbers of threads, by the library's place in the controller
_per_thread: set[int] = set()  # libraries, such as OpenMP, with a number for each thread


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread: threads multiply with workers, and their number changes the last bits.

    threadpoolctl's own limit puts back what it saw on entry. For a library with one pool for the whole process, that is
    another thread's limit. So the first to enter notes the user's number, and the last to leave puts it back.
    """
    global _holders, _usual, _per_thread
    with _lock:
        seen = {at: each.num_threads for at, each in enumerate(_controller().lib_controllers)}
        unlimited = {at for at, count in seen.items() if count != 1}
        _usual, _per_thread = (_usual, _per_thread | unlimited) if _holders else (seen, set())
        _set(dict.fromkeys(unlimited, 1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            own = {at: seen[at] for at in _per_thread}
            _set(own if _holders else _usual | own)


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be limited)

    return ThreadpoolController()


def _set(counts: dict[int, int]) -> None:
    # threadpoolctl 3.8 ignores all other threads until the one that set a number leaves a limit. This one is empty.
    with _controller().select(user_api=[]).limit(limits=1):
        for at, count in counts.items():
            _controller().lib_controllers[at].set_num_threads(count)
