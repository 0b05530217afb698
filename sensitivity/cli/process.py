"""The settings that a program may change, and a library may not: signals and streams."""

import _thread
import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
import time
from typing import Any, NoReturn, TextIO

INTERRUPTED = 130
_RETRY_SECONDS = 0.05

interrupted = threading.Event()
"""Set by a signal. Libraries may turn its `KeyboardInterrupt` into an error of their own."""


def prepare() -> None:
    """Set up a process that exists only to run the command."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            signal.signal(number, _interrupt)
    sys.unraisablehook = _hide_lost_interrupt
    threading.Thread(target=_insist, daemon=True).start()
    gc.set_threshold(200_000)  # importing and tracing make many objects, and little garbage
    atexit.register(gc.freeze)  # nor is there any point in collecting it on the way out
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # it is a file


def _interrupt(*_: object) -> None:
    """Raise, so that files are closed and drafts removed, unless that may be under way."""
    if not interrupted.is_set():
        interrupted.set()
        raise KeyboardInterrupt
    if sys.exception() is None:
        raise KeyboardInterrupt


def _insist() -> None:
    """Repeat a signal until the process ends: finalisers and C code can drop its exception."""
    interrupted.wait()
    ours = next(n for n in signal.Signals if signal.getsignal(n) is _interrupt)
    while True:
        time.sleep(_RETRY_SECONDS)
        _thread.interrupt_main(ours)


def _hide_lost_interrupt(lost: Any) -> None:
    if not isinstance(lost.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(lost)


def leave_at_once(status: int) -> NoReturn:
    """Exit without Python's clean-up, which crashes a compiler thread that is still at work."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


def discard(stream: TextIO) -> None:
    """Send all further text on `stream` nowhere."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Tolerant:
    """A stream whose reader, such as `head`, may leave without stopping the work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        """Write `text` at once, if anyone is still reading."""
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            discard(self._stream)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
