"""Stop in good order, on Ctrl-C or on the SIGTERM that batch systems send."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from driftline.common.limits import keep_work


class Stop:
    """While `held`, the first signal waits for `release`."""

    def __init__(self) -> None:
        self.held, self.signal = False, 0

    def handle(self, number: int, _frame: Any) -> None:
        again, self.signal = bool(self.signal), number
        if again or not self.held:
            raise KeyboardInterrupt

    def release(self) -> None:
        self.held = False
        if self.signal:
            raise KeyboardInterrupt


@contextmanager
def saving_at_the_end(save: Callable[[], None]) -> Iterator[Stop]:
    """Save however the block ends. A caller's own signal handlers are left alone."""
    stop, replaced = Stop(), {}
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    if threading.current_thread() is threading.main_thread():
        ours = [number for number in usual if signal.getsignal(number) == usual[number]]
        replaced = {number: signal.signal(number, stop.handle) for number in ours}
    try:
        yield stop
    finally:
        stop.held = True
        keep_work()
        try:
            save()
        finally:
            for number, handler in replaced.items():
                signal.signal(number, handler)
            if stop.signal == signal.SIGTERM:
                signal.raise_signal(signal.SIGTERM)
    stop.release()
