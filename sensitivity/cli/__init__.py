"""The ``spotinv`` command. Each subcommand is a module here, imported only when it runs."""

import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence

from sensitivity.cli.arguments import parse

_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parse(sys.argv[1:] if argv is None else argv)
    try:
        if argv is None:
            _prepare_process(solves=args.command != "estimate")
        importlib.import_module(f"sensitivity.cli.{args.command}").run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        about_file = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}." if about_file else error  # type: ignore[union-attr]
        print(f"spotinv: error: {message}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("spotinv: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _prepare_process(solves: bool) -> None:
    """Change the settings that a program may, and a library may not."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that output is closed properly
    gc.set_threshold(200_000)  # importing and tracing make many objects, and little garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if solves:
        from sensitivity import cache

        cache.enable()
