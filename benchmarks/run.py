"""Run every row side by side; words on the command line select rows.

Each contender runs in a process of its own, with a time limit. Its time is the best of several
calls, and its memory is the peak of that whole process.
"""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

TIME_LIMIT, LONG = 180.0, 30.0  # a call as long as LONG is not repeated
SECONDS_OF_CALLS, MOST_CALLS = 3.0, 30
NOT_INSTALLED = "not installed"


def measure(prepare, arguments, pipe):
    try:
        call, times = prepare(*arguments), []
    except ModuleNotFoundError as missing:
        pipe.send(f"{NOT_INSTALLED}: {missing.name}")
        return
    while len(times) <= MOST_CALLS and sum(times[1:]) < SECONDS_OF_CALLS and sum(times) < LONG:
        answer = None  # or two answers would count in the peak
        began = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - began)
    pipe.send((min(times), peak_megabytes(), answer))


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux getrusage counts the parent's memory too
        own = int(status.read_text().split("VmHWM:")[1].split()[0])
        return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_own_process(prepare, arguments):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=measure, args=(prepare, arguments, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(TIME_LIMIT) else f"passed {TIME_LIMIT:.0f} s"
    except EOFError:
        return "failed"
    finally:
        process.kill()
        process.join()


def run_row(row):
    """Print the row, and return how many of its targets are missed."""
    print(row.name)
    (arguments, judge), first, missed = row.workload(), None, 0
    for entry in row.entries:
        outcome = in_own_process(entry.prepare, arguments)
        if isinstance(outcome, str):
            print(f"  {entry.name:24}{outcome}", flush=True)
            missed += entry.target is not None and not outcome.startswith(NOT_INSTALLED)
            continue
        seconds, megabytes, answer = outcome
        line = f"  {entry.name:24}{seconds:10.5f}{megabytes:8.0f}"
        judged = judge is not None and answer is not None
        line += f"{judge(answer):10.0e}{(answer < 0).sum():10,}" if judged else " " * 20
        if entry is row.entries[0]:
            first = seconds
        elif first:
            line += f"{seconds / first:10.3g}{' units' if row.in_units else 'x'}"
            if entry.target is not None:
                ratio = seconds / first
                holds = ratio <= entry.target if row.in_units else ratio >= entry.target
                line += f" (target {entry.target:g}{'' if holds else ', MISSED'})"
                missed += not holds
        print(line, flush=True)
    return missed


def run_reading():
    from reading import FORMATS, reading_times

    print("reading 1e6 transitions, in units of numpy.loadtxt")
    missed = 0
    for name in FORMATS:
        seconds, baseline = reading_times(name)
        verdict = "" if seconds <= 3 * baseline else ", MISSED"
        print(f"  {name:24}{seconds:10.5f}{seconds / baseline:38.2f} units (target 3{verdict})")
        missed += bool(verdict)
    return missed


def main(words):
    from rows import ROWS

    def chosen(name):
        return not words or any(word in name for word in words)

    print(f"{'':26}{'seconds':>10}{'peak MB':>8}{'error':>10}{'negative':>10}{'ratio':>10}")
    missed = sum(run_row(row) for row in ROWS if chosen(row.name))
    missed += run_reading() if chosen("reading") else 0
    print(f"targets missed: {missed}")


if __name__ == "__main__":
    main(sys.argv[1:])
