"""Running a command: whatever goes wrong ends in one line and an exit status."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import chains
from queuechains.cli import output
from queuechains.cli.arguments import LIMITS, UsageError, in_flags, make_parser
from queuechains.cli.commands import COMMANDS

# As shells report a process ended by SIGINT and by SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    try:
        _run(make_parser().parse_args(argv))
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except Exception as error:  # a user's model may raise anything, and gets one line too
        _say("error", _explained(error))
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _run(options: Namespace) -> None:
    picture = None if options.plot is None else Path(options.plot).expanduser()
    if picture:
        output.picture_format(picture)
    limits = {name: getattr(options, f"max_{name}") for name in LIMITS}
    # Warnings wait until the work has succeeded, so that an error stays one line.
    with (
        chains.limits(**limits, threads=options.threads),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", chains.ChainWarning)
        chain = chains.read(
            options.file,
            options.kind,
            options.normalize,
            options.transpose,
            form=options.form,
            encoding=options.encoding,
            sheet=options.sheet,
            keep_totals=options.keep_totals,
        )
        answer = COMMANDS[options.command](chain, options)
        if picture:
            output.save_picture(answer, picture)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", in_flags(message))
    _print(answer, options)


def _print(answer: output.Answer, options: Namespace) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # whatever the locale, no name is an error
        sys.stdout.reconfigure(encoding="utf-8" if options.csv else None, errors="backslashreplace")
    style = output.print_json if options.json else output.print_table
    try:
        (output.print_csv if options.csv else style)(answer, sys.stdout)
        sys.stdout.flush()
    except OSError:
        _drop_output()
        raise


def _explained(error: Exception) -> str:
    if isinstance(error, chains.ChainError):
        return in_flags(str(error))
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        return f"{error.filename}: {cause}" if error.filename else cause
    if isinstance(error, MemoryError):
        return "the memory ran out"
    return f"unexpected {type(error).__name__}: {error}"


def _say(kind: str, message: str) -> None:
    print(f"queuechains: {kind}: {output.printable(message)}", file=sys.stderr)


def _drop_output() -> None:
    """Python flushes once more as it exits, and would fail again, with a traceback."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
