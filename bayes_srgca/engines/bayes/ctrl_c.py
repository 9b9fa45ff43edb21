"""What Ctrl-C does while a sampler runs."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def noting_ctrl_c(raised: type[BaseException] | None = None) -> Iterator[list[int]]:
    """Yield a list that gets an entry for each Ctrl-C, which raises nothing but `raised`.

    Only the main thread gets signals, and a handler that the program has set stays in place.
    """
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if raised is not None:
            raise raised

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield received
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def delaying_ctrl_c() -> Iterator[None]:
    """Let the block finish before a Ctrl-C takes effect."""
    with noting_ctrl_c() as received:
        yield
    if received:
        raise KeyboardInterrupt
