"""The commands as a user or a script meets them."""

import importlib
import io
import json
import os
import signal
import subprocess
import sys
import time

import pytest

import gridarbor
from gridarbor._cli import COMMANDS, _ticker, main

PROGRAM = [sys.executable, "-m", "gridarbor"]
SCENARIO = """
format = 1
[profiles]
file = "profiles.csv"
[tariff]
buy = 0.3
[[aggregator]]
id = "feeder"
max_kw = {max_kw}
[[prosumer]]
id = "home"
parent = "feeder"
power_kw = "load"
battery = {{ capacity_kwh = 4, power_kw = 3, initial_kwh = 2 }}
"""


@pytest.fixture
def solve(tmp_path, monkeypatch):
    """Solves a home whose battery can bring a peak of 8 kW down to 5."""
    monkeypatch.chdir(tmp_path)
    rows = (f"2024-01-01T0{hour}:00Z,{load}\n" for hour, load in enumerate((1, 1, 8, 1)))
    (tmp_path / "profiles.csv").write_text("time,load\n" + "".join(rows))

    def command(*flags, max_kw=6):
        (tmp_path / "home.toml").write_text(SCENARIO.format(max_kw=max_kw))
        return main(["solve", "home.toml", "--out", "out", *flags])

    return command


@pytest.mark.parametrize("method", ["auto", "paper", "central"])
def test_a_safe_schedule_exits_with_0(solve, method, capsys, tmp_path):
    assert solve("--method", method) == 0
    assert capsys.readouterr().out.startswith("Converged: every limit is met.")
    result = gridarbor.load_result("out")
    assert result.summary.method == method
    assert result.net["home"].max() < 6.01
    assert (tmp_path / "out/report.html").exists()


def test_quiet_says_nothing_and_no_stale_report_stays(solve, capsys, tmp_path):
    solve()
    capsys.readouterr()
    assert solve("--quiet", "--no-report", "--warm-start", "out") == 0
    assert capsys.readouterr() == ("", "")
    assert not (tmp_path / "out/report.html").exists()


def test_an_unmet_limit_exits_with_3_and_is_named_even_when_quiet(solve, capsys):
    assert solve("--quiet", max_kw=4) == 3
    assert "feeder: 1.00 kW past its limit at 2024-01-01 02:00+00:00" in capsys.readouterr().out
    assert gridarbor.load_result("out").status == "limits_unmet"


def test_too_few_rounds_exit_with_3(solve):
    assert solve("--max-rounds", "1") == 3
    assert gridarbor.load_result("out").status == "not_converged"


def test_bad_input_exits_with_2_and_writes_nothing(solve, capsys, tmp_path):
    assert solve(max_kw="nan") == 2
    error = capsys.readouterr().err
    assert error.startswith("gridarbor: error: home.toml") and "max_kw" in error
    assert not (tmp_path / "out").exists()


def test_a_users_module_is_imported_on_request(solve, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    assert solve("--import", "my_devices") == 2
    assert "cannot import 'my_devices'" in capsys.readouterr().err
    (tmp_path / "my_devices.py").touch()
    assert solve("--import", "my_devices.py") == 2
    assert "a module's name, such as my_devices;" in capsys.readouterr().err
    importlib.invalidate_caches()
    assert solve("--import", "my_devices") == 0
    assert sys.modules.pop("my_devices")


def test_an_unusable_folder_is_refused_before_solving(solve, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("gridarbor._api.solve", lambda *_, **__: pytest.fail("it solved"))
    (tmp_path / "out").touch()
    assert solve() == 2
    assert "out: cannot write results here" in capsys.readouterr().err


def test_help_version_and_a_misspelt_command(capsys):
    def says(*words):
        with pytest.raises(SystemExit) as caught:
            main(words)
        return caught.value.code, "".join(capsys.readouterr())

    assert says("--version")[1].startswith("gridarbor 0.")
    assert says("slove") == (2, "gridarbor: error: no command 'slove'; did you mean 'solve'?\n")
    assert says() == (2, says("--help")[1])
    for name in COMMANDS:
        assert f"\n    {name}" in says("--help")[1]
        assert says(name, "--help")[1].startswith(f"usage: gridarbor {name}")


def test_a_closed_pipe_gives_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PROGRAM, "--version"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_ctrl_c_gives_no_traceback(tmp_path):
    code = (
        "import sys, time, gridarbor._cli, gridarbor.scenarios.load as load\n"
        "load.load_scenario = lambda _: (print('working', flush=True), time.sleep(60))\n"
        "sys.exit(gridarbor._cli.main())"
    )
    command = [sys.executable, "-c", code, "solve", "any.toml", "--out", tmp_path / "out"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, error = process.communicate(timeout=30)
    assert process.returncode == 1
    assert error.endswith(b"gridarbor: error: interrupted\n") and b"Traceback" not in error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_suits_its_stream(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_ticker, "_REDRAW_S" if terminal else "_LOG_S", 0.01)
    with _ticker.Ticker() as ticker:
        ticker.say("round 3")
        deadline = time.monotonic() + 30
        while "round 3" not in stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    text = stream.getvalue()
    assert "round 3" in text
    assert ("\r" in text, "\n" in text) == (terminal, not terminal)


def test_the_demo_relieves_its_transformer(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    ac = json.loads((tmp_path / "summary.json").read_bytes())["ac"]
    assert round(ac["idle_max_loading_percent"]) == 141
    assert ac["max_loading_percent"] <= 100
    assert "SimBench" in capsys.readouterr().out
    assert "Linear model" in (tmp_path / "report.html").read_text(encoding="utf-8")
