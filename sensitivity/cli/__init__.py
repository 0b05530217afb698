"""The ``spotinv`` command. Each subcommand parses, loads, calls a tool and writes its result."""

import contextlib
import logging
import re
import sys
from collections.abc import Iterator, Sequence

import click

from sensitivity.cli import process
from sensitivity.cli.commands import spotinv

_BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Without `argv`, it owns the process."""
    owns_process = argv is None
    try:
        if owns_process:
            process.prepare()
        with _own_streams():
            status = _run(list(sys.argv[1:] if argv is None else argv))
        if process.interrupted.is_set():  # the work ended before the signal was repeated
            raise KeyboardInterrupt
    except BaseException as error:
        if not isinstance(error, KeyboardInterrupt) and not process.interrupted.is_set():
            raise
        with contextlib.suppress(OSError):  # after a hang-up, there is no terminal
            print("spotinv: interrupted.", file=process.Output(sys.stderr))
        status = process.INTERRUPTED
        if owns_process:
            process.leave_at_once(status)
    return status


@contextlib.contextmanager
def _own_streams() -> Iterator[None]:
    """Send the library's notes to standard error, and allow for either stream's reader leaving."""
    logger = logging.getLogger("spotinv")
    errors = process.Output(sys.stderr)
    handler = logging.StreamHandler(errors)
    handler.setFormatter(logging.Formatter("spotinv: %(message)s"))
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(process.Output(sys.stdout)))
        stack.enter_context(contextlib.redirect_stderr(errors))
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        yield


def _run(words: list[str]) -> int:
    # Click's own `main` would turn Ctrl-C into its own message and status.
    try:
        with spotinv.make_context("spotinv", words) as context:
            spotinv.invoke(context)
    except click.exceptions.Exit as done:
        return done.exit_code
    except (click.UsageError, ValueError, OSError, MemoryError, RuntimeError) as error:
        message = _complaint(error)
        if process.interrupted.is_set() or not message:
            raise
        print(f"spotinv: error: {message}", file=sys.stderr)
        return _BAD_INPUT
    return 0


def _complaint(error: Exception) -> str:
    """Say what the user can mend, or nothing if the fault is ours."""
    if isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else "spotinv"
        return f"{error.format_message()} (see `{command} --help`)"
    if isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
        return "This needs more memory than there is. Use a lower resolution, or a smaller request."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) if isinstance(error, ValueError | OSError) else ""
