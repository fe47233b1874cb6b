"""Real processes on Mosquitto with TLS, killed in the middle of a plan."""

import signal
import time

import pytest
from pilots import open_pilot

PERIOD_S = 4.0


@pytest.fixture(scope="module")
def pilot(tmp_path_factory):
    with open_pilot(tmp_path_factory.mktemp("restarts"), period_s=PERIOD_S) as pilot:
        pilot.start_broker()
        pilot.start_all()
        pilot.await_plan(safe=True)
        yield pilot


def kill_in_mid_plan(pilot, victim):
    """A bystander is frozen after the first round, so that the plan cannot end before the kill."""
    bystander = pilot.processes["bob"]
    for _ in range(10):
        planning = pilot.await_event("root", "planning", time.time())
        pilot.await_event("root", "round", planning["at_s"])
        bystander.send_signal(signal.SIGSTOP)
        time.sleep(0.05)
        caught = not pilot.events("bob", "committed", serial=planning["serial"])
        caught &= not pilot.events("root", "plan", serial=planning["serial"])
        if caught:
            pilot.kill(victim)
        bystander.send_signal(signal.SIGCONT)
        if caught:
            return planning["serial"]
    pytest.fail("every plan ended before it could be interrupted")


@pytest.mark.parametrize("victim", ["ann", "feeder", "root", "broker"])
def test_a_valid_plan_follows_within_two_periods_of_a_restart(pilot, victim, record_property):
    interrupted = kill_in_mid_plan(pilot, victim)
    spawned_s = time.time()
    if victim == "broker":
        pilot.start_broker()
        restarted_s = time.time()
    else:
        pilot.start(victim)
        # Python's imports are left out: on a busy machine they alone can take such a short period.
        restarted_s = pilot.await_event(victim, "started", spawned_s)["at_s"]

    def later_safe_plans():
        return [p for p in pilot.events("root", "plan", safe=True) if p["serial"] > interrupted]

    plan = pilot.wait_for(later_safe_plans)[0]
    record_property("periods_from_spawn", (plan["at_s"] - spawned_s) / PERIOD_S)
    assert plan["at_s"] - restarted_s <= 2 * PERIOD_S
    for home in ("ann", "bob", "cyd"):
        assert pilot.events(home, "committed", serial=plan["serial"], safe=True)
    assert all(process.poll() is None for process in pilot.processes.values())
    serials = [event["serial"] for event in pilot.events("root", "planning")]
    assert serials == sorted(set(serials))
    assert not any("Traceback" in pilot.log(name) for name in pilot.processes)


def test_a_second_process_of_one_node_is_refused(pilot):
    twin = pilot.spawn("twin", *pilot.processes["cyd"].args)
    assert twin.wait(60) == 1
    assert "another process is running a node on" in pilot.log("twin")
