"""The settings that a program may change, and a library may not: signals and streams."""

import _thread
import atexit
import contextlib
import errno
import gc
import os
import signal
import sys
import threading
import time
import warnings
from typing import Any, NoReturn, TextIO

INTERRUPTED = 130
_RETRY_SECONDS = 0.05

interrupted = threading.Event()
"""Set by a signal. Libraries may turn its `KeyboardInterrupt` into an error of their own."""


def prepare() -> None:
    """Set up a process that exists only to run the command."""
    known = (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP"))
    # One that is ignored, as under nohup, stays so.
    ours = [n for n in known if n and signal.getsignal(n) is not signal.SIG_IGN]
    for number in ours:
        signal.signal(number, _interrupt)
    sys.unraisablehook = _hide_lost_interrupt
    threading.Thread(target=_insist, args=(ours,), daemon=True).start()
    warnings.showwarning = _show_warning
    gc.set_threshold(200_000)  # importing and tracing make many objects, and little garbage
    atexit.register(gc.freeze)  # nor is there any point in collecting it on the way out
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # it is a file


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"spotinv: {message}", file=sys.stderr)


def _interrupt(*_: object) -> None:
    """Raise, so that files are closed and drafts removed, unless that may be under way."""
    if not interrupted.is_set():
        interrupted.set()
        raise KeyboardInterrupt
    if sys.exception() is None:
        raise KeyboardInterrupt


def _insist(ours: list[signal.Signals]) -> None:
    """Repeat a signal until the process ends: finalisers and C code can drop its exception."""
    interrupted.wait()
    while True:
        time.sleep(_RETRY_SECONDS)
        _thread.interrupt_main(ours[0])


def _hide_lost_interrupt(lost: Any) -> None:
    if not isinstance(lost.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(lost)


def leave_at_once(status: int) -> NoReturn:
    """Exit without Python's clean-up, which crashes a compiler thread that is still at work."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


class Output:
    """A stream that may be missing, as under pythonw, or whose reader, such as `head`, may leave.

    Text that nobody reads is dropped, so that any files are still written.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    @property
    def is_unread(self) -> bool:
        """Whether there is no reader."""
        return self._stream is None

    def write(self, text: str) -> int:
        """Write `text` at once, if anyone is still reading."""
        try:
            if self._stream is not None:
                self._stream.write(text)
                self._stream.flush()
        except OSError as error:
            if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # Windows
                raise
            with contextlib.suppress(OSError, AttributeError):  # or Python complains as it exits
                os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
            self._stream = None
        return len(text)

    def flush(self) -> None:
        """Do nothing, since each write is flushed."""

    def isatty(self) -> bool:
        """Whether the stream is a terminal."""
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
