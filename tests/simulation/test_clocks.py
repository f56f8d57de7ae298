"""A run is watched and cancelled from a machine whose clock differs from that of the run."""

import pytest

import kofn
from tests.simulation.conftest import Small
from tests.simulation.network import refuse

HOURS = 5 * 3600
ASLEEP = dict.fromkeys(range(6), 250)
OFFSETS = pytest.mark.parametrize("offset", [HOURS, -HOURS])


def begun(cloud, offset, way):
    """Start a slow run on one machine. Give a cluster on another, whose clock is off too, and the run."""
    cloud.clock_offset = lambda name: -offset * (name == "caller")
    small = Small(cloud)
    matrix = "@small" if way == "execution" else small.stack.encode(small.A, 6, 2)

    def run():
        with pytest.raises((kofn.Cancelled, kofn.DeadlineExceeded)):
            small.stack.multiply(matrix, small.x, slow=ASLEEP, timeout=200)

    small.stack._backend.clock.start(run)
    cloud.service.sleep(100)
    cloud.clock_offset = lambda name: offset * (name == "caller")
    watcher = cloud.cluster()
    [running] = [report for report in watcher.runs() if report.state == "running"]
    return watcher, running.id


@OFFSETS
@pytest.mark.parametrize("way", ["execution", "direct"])
def test_a_live_run_is_running_and_can_be_cancelled(cloud, offset, way):
    watcher, run = begun(cloud, offset, way)
    assert watcher.status(run).state == "running" and watcher.cancel(run)
    assert watcher.status(run).stages["work"] == pytest.approx(100, abs=3)
    cloud.service.sleep(10)


@OFFSETS
def test_a_run_that_left_no_outcome_has_failed_five_minutes_after_its_deadline(cloud, offset):
    watcher, run = begun(cloud, offset, "direct")
    cloud.before("PutObject .*/outcome", refuse(403, "AccessDenied"))
    cloud.service.sleep(390)
    assert watcher.status(run).state == "running"
    cloud.service.sleep(20)
    assert "ended without an outcome" in watcher.status(run).cause
