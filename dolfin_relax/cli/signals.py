"""SIGTERM, SIGUSR1 and Ctrl-C as requests to stop."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from dolfin_relax.errors import InputError

_SIGNALS = signal.SIGTERM, signal.SIGUSR1, signal.SIGINT
_ECHO = 1.0
"""Within this many seconds, a second signal is the first again: from terminal and launcher."""


@contextmanager
def stop_requests(rescue: Callable[[], None]) -> Iterator[Callable[[], bool]]:
    """A test for whether this rank was asked to stop. Asking again stops it at once.

    ``rescue`` is called at once, for a launcher may kill the rank before it comes to the test.
    Enter it after DOLFINx is imported, whose libraries may install handlers of their own.
    """
    asked: list[float] = []

    def note(*_: object) -> None:
        asked.append(time.monotonic())
        if asked[-1] > asked[0] + _ECHO:
            raise KeyboardInterrupt
        with suppress(InputError):  # The orderly stop will meet it again, on every rank.
            rescue()

    before = {number: signal.signal(number, note) for number in _SIGNALS}
    try:
        yield lambda: bool(asked)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
