"""The commands and their flags."""

import argparse
import math
import re
from typing import NoReturn

from chains import ChainError
from chains.limits import Limits, require
from chains.parsing.numerals import number
from queuechains import __version__

LIMITS = ("states", "nonzeros", "memory", "steps")
_SIZE = re.compile(r"(.*?)\s*([KMGT]?)(?:i?B)?", re.IGNORECASE)
_EXAMPLES = """\
examples:
  queuechains info model.tra
  queuechains stationary ratings.csv --json
  queuechains transient ratings.csv --initial BBB --time 1 5 10 --plot ratings.png
  queuechains passage model.tra --target failed --time 0:100:25
  queuechains visits ratings.csv --initial BBB --until default

'queuechains COMMAND --help' lists the options of a command."""


class UsageError(ChainError):
    """The command line itself is at fault."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="queuechains",
        description="Solve a Markov chain that is given as a file.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"queuechains {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=f"Show {summary}.")
        own.add_argument(
            "file",
            metavar="FILE",
            help=".csv, .tsv, .xlsx, .xls, .ods, .mtx, .npz, .tra, .pexp or .drn; may be gzipped",
        )
        return own

    info = command("info", "the kind, size, classes and labels of the chain")
    stationary = command("stationary", "the long-run probability of each state")
    _add_initial(stationary, "needed if the chain has several closed classes")
    transient = command("transient", "the probability of each state at given times")
    _add_initial(transient, "default: the states labelled init")
    _add_times(transient, "times, or numbers of steps", required=True)
    passage = command("passage", "the chance of reaching some states, and the time that it takes")
    _add_states(passage, ("--target", "--targets", "--to"), "the states to reach", required=True)
    _add_initial(passage, "default: each state in turn; with --time, those labelled init")
    _add_times(passage, "also show the chance of having arrived by these times", required=False)
    passage.add_argument(
        "--conditional", action="store_true", help="add the mean time, given that it is finite"
    )
    visits = command("visits", "the mean number of visits to each state, or the mean time there")
    _add_initial(visits, "default: the states labelled init")
    _add_states(visits, ("--until",), "the states at which to stop", required=False)
    visits.add_argument(
        "--discount", type=_number, default=0.0, metavar="RATE", help="such as 0.03 (default: 0)"
    )
    for each in stationary, transient, visits:
        each.add_argument("--by-label", action="store_true", help="add up the states of each label")
    for each in stationary, passage, visits:
        each.add_argument("--method", default="auto", help="the solver (default: auto)")
    for each in stationary, transient, passage, visits:
        each.add_argument("--tol", type=_number, help="the error to stay within (default: 1e-12)")
    for each in info, stationary, transient, passage, visits:
        _add_shared(each)
    return parser


def in_flags(message: str) -> str:
    """Reword the library's advice for the command line: ``kind="ctmc"`` is ``--kind ctmc``."""
    message = re.sub(r"(?:queuechains\.)?limits\((\w+)=\.\.\.\)", r"--max-\1", message)
    message = re.sub(r"\b(normalize|transpose)=True", r"--\1", message)
    message = message.replace("keep_totals=True", "--keep-totals")
    message = re.sub(
        r"\b(kind|form|encoding|method|initial)=([\"'])([\w-]*)\2", r"--\1 \3", message
    )
    message = re.sub(r"\b(encoding|method|initial|sheet)=(\.\.\.)?(?=[\s,;:]|$)", r"--\1", message)
    return re.sub(r"\b(tol|discount)=(?=[-\d])", r"--\1 ", message).replace(
        "`initial`", "--initial"
    )


def _add_initial(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        *("--initial", "--start", "--from"),
        nargs="+",
        action="extend",
        metavar="STATE",
        help=f"a state or a label, or several as STATE:PROBABILITY ({default})",
    )


def _add_states(
    parser: argparse.ArgumentParser, flags: tuple[str, ...], meaning: str, required: bool
) -> None:
    parser.add_argument(
        *flags,
        nargs="+",
        action="extend",
        required=required,
        metavar="STATES",
        help=f"{meaning}: names, labels, or conditions such as n=0,up=true; "
        "not:STATES for all others",
    )


def _add_times(parser: argparse.ArgumentParser, meaning: str, required: bool) -> None:
    parser.add_argument(
        *("--time", "--times", "-t"),
        nargs="+",
        action="extend",
        type=_times,
        required=required,
        metavar="T",
        help=f"{meaning}; FIRST:LAST:STEP is a range",
    )


def _add_shared(parser: argparse.ArgumentParser) -> None:
    output = parser.add_argument_group("output")
    style = output.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="print JSON, with every digit")
    style.add_argument("--csv", action="store_true", help="print CSV, with every digit")
    output.add_argument("--plot", metavar="FILE", help="also save a picture: .png, .svg or .pdf")
    reading = parser.add_argument_group("reading the file")
    reading.add_argument(
        "--kind", type=str.lower, choices=["dtmc", "ctmc"], help="probabilities or rates"
    )
    reading.add_argument("--normalize", action="store_true", help="rescale each row to sum to 1")
    reading.add_argument(
        "--transpose", action="store_true", help="the moves out of a state are in a column"
    )
    reading.add_argument("--form", choices=["matrix", "edges"], help="the form of a table")
    reading.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1250")
    reading.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or from 0")
    reading.add_argument(
        "--keep-totals",
        action="store_true",
        help="treat a row or column that looks like a total as a state",
    )
    limits = parser.add_argument_group("limits")
    for name in LIMITS:
        default = getattr(Limits(), name)
        shown = f"{default / 2**30:g}G" if name == "memory" else f"{default:g}"
        limits.add_argument(f"--max-{name}", type=_size, metavar="N", help=f"default: {shown}")
    limits.add_argument("--threads", type=int, metavar="N", help="default: all cores")


def _number(text: str) -> float:
    if math.isnan(value := number(text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def _size(text: str) -> float:
    parts = _SIZE.fullmatch(text.strip())
    if not parts or math.isnan(number(parts[1])):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 2e8 or 16G")
    return number(parts[1]) * 1024.0 ** " KMGT".index(parts[2].upper() or " ")


def _times(text: str) -> list[float]:
    if ":" not in text:
        return [_number(part) for part in text.split(",")]
    first, last, *rest = map(_number, text.split(":"))
    step = rest[0] if rest else 1.0
    if len(rest) > 1 or step <= 0 or last < first:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 0:100:10")
    try:
        require(f"the range {text}", memory=1000 * (last - first) / step)
    except ChainError as error:
        raise argparse.ArgumentTypeError(
            f"{text!r} holds too many times: take a longer step"
        ) from error
    count = math.floor((last - first) / step + 1e-9) + 1
    return [float(f"{first + k * step:.15g}") for k in range(count)]
