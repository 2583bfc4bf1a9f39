"""The command line: its answers, its three styles of output, and how it fails."""

import csv
import io
import json
import os
import subprocess
import sys

import pytest

import chains
from queuechains.cli import main

FILES = {
    "weather.csv": ",sun,=rain\nsun,0.9,0.1\n=rain,0.5,0.5\n",
    "rounded.csv": "0.33,0.33,0.33\n" * 3,
    "rates.csv": "0,2\n3,0\n",
    "columns.csv": "0.9,0.5\n0.1,0.5\n",
    "fork.tra": "# Transitions (CTMC)\n3 4\n0 1 1\n0 2 3\n1 1 1\n2 2 1\n",
    "fork.lab": '0="init" 1="done" 2="won"\n0: 0\n1: 1 2\n2: 1\n',
    "fork.sta": "(n,won)\n0:(0,false)\n1:(1,true)\n2:(1,false)\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


@pytest.fixture
def answer(run):
    def answer(line):
        status, out, err = run(line + " --json")
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail)

    return answer


def test_info(run, answer):
    facts = answer("info fork.tra")
    assert (facts["kind"], facts["states"], facts["closed_classes"]) == ("CTMC", 3, 2)
    assert facts["labels"] == {"init": 1, "done": 2, "won": 1}
    assert "irreducible       yes" in run("info weather.csv")[1]
    assert "states,2\n" in run("info weather.csv --csv")[1]


def test_visits_and_conditional_means(run, answer):
    assert answer("visits fork.tra")["visits"] == [0.25, None, None]
    assert answer("visits weather.csv --from sun --until =rain")["visits"] == pytest.approx([10, 0])
    discounted = answer("visits fork.tra --discount 1 --by-label")
    assert discounted["visits"] == pytest.approx([0.2, 0.8, 0.2])
    assert "time" in run("visits fork.tra --plot visits.svg")[1]
    assert "--discount -1" in run("visits fork.tra --discount=-1")[2]
    won = "passage fork.tra --target won --conditional"
    assert answer(won)["conditional_mean"] == [0.25, 0, None]
    assert answer(f"{won} --initial init")["conditional_mean"] == 0.25


def test_stationary_in_each_style(run, answer):
    result = answer("stationary weather.csv")
    assert result["states"] == ["sun", "=rain"]
    assert result["probabilities"] == pytest.approx([5 / 6, 1 / 6], rel=1e-14)
    assert result["report"]["error"] < 1e-12
    assert run("stationary weather.csv")[1].startswith("state  probability\nsun    0.8333333333\n")
    rows = list(csv.reader(io.StringIO(run("stationary weather.csv --csv")[1])))
    assert rows[2] == ["'=rain", repr(result["probabilities"][1])]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("stationary rates.csv --kind CTMC", [0.6, 0.4]),
        ("stationary rates.csv --normalize", [0.5, 0.5]),
        ("stationary columns.csv --transpose", [5 / 6, 1 / 6]),
        ("stationary fork.tra --initial init", [0, 0.25, 0.75]),
        ("stationary fork.tra --initial 0 --by-label", [0, 1, 0.25]),
        ("stationary fork.tra --initial done", [0, 0.5, 0.5]),
        ("stationary fork.tra --initial won:1/4 (1,false):75%", [0, 0.25, 0.75]),
    ],
)
def test_options(answer, line, expected):
    assert answer(line)["probabilities"] == pytest.approx(expected)


def test_transient(run, answer):
    result = answer("transient weather.csv --initial sun --time 2 0:1")
    assert result["times"] == [2, 0, 1]
    assert [row[0] for row in result["probabilities"]] == pytest.approx([0.86, 1, 0.9])
    assert run("transient fork.tra -t 0,0.5 --csv")[1].startswith("n,won,t=0,t=0.5\n0,False,1.0,")


@pytest.mark.parametrize("target", ["won", "1", "1,true", "n=1,won=true", "not:won=false"])
def test_passage_has_null_for_an_infinite_mean(answer, target):
    result = answer(f"passage fork.tra --target {target}")
    assert result["states"][1] == {"n": 1, "won": True}
    assert result["probability"] == pytest.approx([0.25, 1, 0])
    assert result["mean"] == [None, 0, None]


def test_passage_from_one_start(answer):
    result = answer("passage weather.csv --target =rain --initial sun --time 1 2")
    assert [result["mean"], *result["cdf"]] == pytest.approx([10, 0.1, 0.19])


@pytest.mark.parametrize(
    "line",
    [
        "info fork.tra",
        "stationary weather.csv",
        "transient fork.tra --time 0:2:0.5",
        "passage fork.tra --target won",
        "passage fork.tra --target won --time 1",
    ],
)
def test_each_command_plots(run, tmp_path, line):
    assert run(line + " --plot out.svg")[0] == 0
    assert "<svg" in (tmp_path / "out.svg").read_text()


def test_a_warning_is_one_line_and_leaves_the_output_clean(run):
    status, out, err = run("stationary rounded.csv --json")
    assert status == 0
    assert json.loads(out)["states"] == [0, 1, 2]
    assert err.startswith("queuechains: warning: rounded.csv, line 1:")
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("", 2, "required: COMMAND"),
        ("transient weather.csv --time soon", 2, "'soon' is not a finite number"),
        ("transient weather.csv --time 0:1e15", 2, "too many times"),
        ("info weather.csv --json --csv", 2, "not allowed with"),
        ("info missing.csv", 1, "missing.csv: No such file"),
        ("info rates.csv", 1, "pass --kind ctmc if these are rates, or --normalize to"),
        ("info columns.csv", 1, "pass --transpose"),
        ("info weather.csv --encoding klingon", 1, "--encoding klingon is unknown"),
        ("info fork.tra --max-states 2", 1, "raise the limit with --max-states"),
        ("info fork.tra --max-memory 0.1K", 1, "--max-memory"),
        ("info weather.csv --plot out.doc", 1, "use .png"),
        ("stationary fork.tra", 1, "give --initial"),
        ("stationary weather.csv --tol 1e-30", 1, "--tol 1e-15"),
        ("transient weather.csv --time 1", 1, "give --initial"),
        ("transient weather.csv --initial sun:0.5 --time 1", 1, "sums to 0.5"),
        ("passage rounded.csv --target fog", 1, "--target 'fog' is unknown"),
    ],
)
def test_an_error_is_one_line(run, line, status, words):
    found, out, err = run(line)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("queuechains: error: ")
    assert words in err


@pytest.mark.parametrize("command", ["", "info", "stationary", "transient", "passage"])
def test_help(run, capsys, command):
    with pytest.raises(SystemExit, match="0"):
        run(f"{command} --help")
    assert f"usage: queuechains {command}" in capsys.readouterr().out


def test_ctrl_c(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(chains, "read", interrupted)
    assert run("info weather.csv") == (130, "", "queuechains: error: interrupted\n")


def test_a_closed_pipe_is_quiet(run):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "queuechains", "info", "weather.csv"]
    process = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (process.returncode, process.stderr) == (141, b"")


def test_the_released_address_still_runs_the_command(run, capsys):
    from builders.cli import main as released_main

    _, printed, _ = run("info weather.csv")
    assert (released_main(["info", "weather.csv"]), capsys.readouterr().out) == (0, printed)
    command = [sys.executable, "-m", "builders.cli", "info", "missing.csv"]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (process.returncode, "missing.csv" in process.stderr) == (1, True)
