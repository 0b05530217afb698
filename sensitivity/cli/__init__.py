"""The ``spotinv`` command. Each subcommand is a module here, imported only when it runs."""

import argparse
import contextlib
import importlib
import re
import sys
import warnings
from collections.abc import Sequence

from sensitivity.cli import process
from sensitivity.cli.arguments import parse

_BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Without `argv`, it owns the process."""
    owns_process = argv is None
    try:
        if owns_process:
            process.prepare()
        status = _run(parse(sys.argv[1:] if argv is None else argv), owns_process)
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


def _run(args: argparse.Namespace, owns_process: bool) -> int:
    from sensitivity.cli.console import Ledger, ledger

    ledger.set(Ledger())
    makes_files = args.plot or getattr(args, "output", None)
    with (
        contextlib.redirect_stdout(process.Output(sys.stdout, all_there_is=not makes_files)),
        contextlib.redirect_stderr(process.Output(sys.stderr)),
    ):
        try:
            if owns_process and args.command not in ("estimate", "read"):
                _use_cache()
            importlib.import_module(f"sensitivity.cli.{args.command}").run(args)
        except BrokenPipeError:  # the reader has seen enough, and nothing else was asked for
            pass
        except (ValueError, OSError, MemoryError, RuntimeError) as error:
            if process.interrupted.is_set() or not (message := _complaint(error)):
                raise
            print(f"spotinv: error: {message}", file=sys.stderr)
            return _BAD_INPUT
    return 0


def _complaint(error: Exception) -> str:
    """Say what the user can mend, or nothing if the fault is ours."""
    if isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
        return "This needs more memory than there is. Use a lower resolution, or a smaller request."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) if isinstance(error, ValueError | OSError) else ""


def _use_cache() -> None:
    from sensitivity.cache import use_default_cache
    from sensitivity.cli.console import note

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        use_default_cache()
    note(*(str(warning.message) for warning in caught))
