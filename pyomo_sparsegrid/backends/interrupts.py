"""Keep what a signal handler raises, such as Ctrl-C or SystemExit. CasADi would swallow it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGALRM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGQUIT", "SIGXCPU")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@contextmanager
def kept_interrupts(defer: bool) -> Iterator[list[BaseException]]:
    """Yield the errors so far, and raise the first on leaving. With `defer`, not before that."""
    errors: list[BaseException] = []

    def keeping(handler: Callable[..., Any]) -> Callable[..., None]:
        def handle(*arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as error:
                errors.append(error)
                if not defer:
                    raise

        return handle

    main = threading.current_thread() is threading.main_thread()
    handlers = {s: each for s in _SIGNALS if main and callable(each := signal.getsignal(s))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, keeping(handler))
        yield errors
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if errors:
            raise errors[0] from None
