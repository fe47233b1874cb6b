"""Run reference cases through `solve` and `run`, have them judged, and compare the two schedules.

Usage: cases.py FOLDER OUT      (FOLDER holds check.py and cases/*/scenario.toml)
"""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

AGREEMENT_KW = 1e-6
TIMEOUT_S = 300

folder, out = map(Path, sys.argv[1:])


def python(*words):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S)


def passes(case):
    schedules = []
    for command in ("solve", "run"):
        result = out / case.name / command
        step = python("-m", "gridarbor", command, case / "scenario.toml", "--out", result)
        if step.returncode == 0:
            step = python(folder / "check.py", case, result)
        if step.returncode:
            print(
                f"FAILED {case.name} {command}: exit {step.returncode}\n{step.stdout}{step.stderr}"
            )
            return False
        rounds = json.loads((result / "summary.json").read_bytes())["rounds"]
        print(f"{case.name} {command}: {rounds} rounds, {step.stdout.strip()}", flush=True)
        schedules.append(pd.read_csv(result / "schedule.csv", index_col="time"))
    apart = (schedules[0] - schedules[1]).abs().to_numpy().max()
    agree = bool(apart <= AGREEMENT_KW)
    print(f"{'' if agree else 'FAILED '}{case.name}: solve and run differ by {apart:.1e} kW")
    return agree


cases = sorted(path.parent for path in folder.glob("cases/*/scenario.toml"))
with ThreadPoolExecutor(2) as pool:
    verdicts = list(pool.map(passes, cases))
print(f"cases: {sum(verdicts)} passed, {verdicts.count(False)} failed")
sys.exit(not (verdicts and all(verdicts)))
