"""The ``spotinv`` command. Each subcommand is a module here, imported only when it runs."""

import argparse
import contextlib
import importlib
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
            print("spotinv: interrupted.", file=sys.stderr)
        status = process.INTERRUPTED
        if owns_process:
            process.leave_at_once(status)
    return status


def _run(args: argparse.Namespace, owns_process: bool) -> int:
    makes_files = args.plot or getattr(args, "output", None)
    try:
        with (
            contextlib.redirect_stdout(process.Tolerant(sys.stdout) if makes_files else sys.stdout),
            contextlib.redirect_stderr(process.Tolerant(sys.stderr)),
        ):
            if owns_process and args.command != "estimate":
                _use_cache()
            importlib.import_module(f"sensitivity.cli.{args.command}").run(args)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough, and nothing else was asked for
        process.discard(sys.stdout)
    except (ValueError, OSError) as error:
        if process.interrupted.is_set():
            raise
        about_file = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}." if about_file else error  # type: ignore[union-attr]
        print(f"spotinv: error: {message}", file=sys.stderr)
        return _BAD_INPUT
    return 0


def _use_cache() -> None:
    from sensitivity.cache import enable_cache
    from sensitivity.cli.console import note

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        enable_cache()
    note(*(str(warning.message) for warning in caught))
