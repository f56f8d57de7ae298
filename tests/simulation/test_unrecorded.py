"""An execution from the console, asked for while the store has no record of it."""

import pytest

import kofn
from tests.simulation.console import put_matrix
from tests.simulation.network import delay, refuse
from tests.support import problem

A, _ = problem()
COLD_START = 20


@pytest.fixture
def given(cloud):
    """The input of a PCA, on a stack whose first function is slow to write anything."""
    cloud.before("encoder", delay(COLD_START), times=1)
    return {"matrix": put_matrix(cloud, "A.npz", A), "workers": 4, "pca": {"k": 2}}


@pytest.mark.parametrize("name", ["cells", "Zellen(ü)"])
def test_its_status_is_known_and_its_result_is_waited_for(cloud, given, name, tmp_path):
    stack, started = cloud.cluster(), cloud.service.time()
    execution = cloud.start(given, name)
    report = stack.status(name)
    assert (report.state, report.matrix, report.pca.components) == ("running", given["matrix"], 2)
    assert report.started == pytest.approx(started, abs=1e-3) and not cloud.keys("runs/")
    assert stack.fetch(name, tmp_path / "pca.h5ad").id == report.id == execution.output["run"]
    assert kofn.read_pca(tmp_path / "pca.h5ad").scores.shape == (A.shape[0], 2)


def test_it_can_be_cancelled(cloud, given):
    stack, execution = cloud.cluster(), cloud.start(given, "cells")
    with cloud.before("PutObject .*/pieces") as encoded:
        assert stack.cancel("cells")
        assert (execution.wait().error, stack.status("cells").state) == ("Cancelled", "cancelled")
    assert not encoded.hits


def test_one_that_was_stopped_at_once_is_cancelled(cloud, given):
    cloud.start(given, "cells").stop()
    stack = cloud.cluster()
    assert stack.status("cells").state == "cancelled"
    cloud.service.sleep(2 * COLD_START)
    assert "refused" not in repr(stack.status("cells"))


@pytest.mark.parametrize("seconds", [0, 2 * COLD_START], ids=["before its record", "after it"])
def test_fetching_one_whose_input_is_refused_gives_the_cause(cloud, given, seconds, tmp_path):
    cloud.start(given | {"pca": {"kk": 2}}, "cells")
    cloud.service.sleep(seconds)
    with pytest.raises(kofn.InputError, match='The fields of "pca" are'):
        cloud.cluster().fetch("cells", tmp_path / "pca.h5ad")


@pytest.mark.parametrize("code", ["ExecutionDoesNotExist", "ThrottlingException"])
def test_step_functions_is_asked_again_if_it_lags_or_is_busy(cloud, given, code):
    cloud.start(given, "cells")
    cloud.before("DescribeExecution", refuse(400, code), times=2)
    assert cloud.cluster().status("cells").state == "running"


@pytest.mark.parametrize("code", ["ExecutionDoesNotExist", "ThrottlingException"])
def test_a_record_that_comes_while_step_functions_is_asked_is_found(cloud, given, code):
    cloud.start(given, "cells")
    cloud.service.sleep(COLD_START - 0.5)
    asked = cloud.before("DescribeExecution", refuse(400, code), times=3)
    assert cloud.cluster().status("cells").matrix == given["matrix"] and len(asked.hits) == 3


def test_an_input_that_only_a_newer_kofn_may_understand_is_still_running(cloud, given):
    cloud.start(given | {"novelty": True}, "cells")
    assert cloud.cluster().cancel("cells")


def test_a_busy_step_functions_is_not_taken_for_a_wrong_name(cloud, given):
    cloud.start(given, "cells")
    cloud.before("DescribeExecution", refuse(400, "ThrottlingException"))
    with pytest.raises(kofn.StoreError, match="cannot look up the execution"):
        cloud.cluster().status("cells")


@pytest.mark.parametrize("code", ["ExecutionDoesNotExist", "InvalidArn"])
def test_a_wrong_name_is_refused_within_seconds(cloud, code):
    cloud.before("DescribeExecution", refuse(400, code))
    with pytest.raises(kofn.NotFound, match="there is no run 'cels'"):
        cloud.cluster().status("cels")
    assert cloud.world.now < 3


def test_one_whose_records_have_expired_says_so_and_does_not_hold_up_the_list(cloud, given):
    stack = cloud.cluster()
    cloud.start(given, "cells").wait()
    del cloud.objects["runs/cells/start"], cloud.objects["runs/cells/outcome"]
    with cloud.before("DescribeExecution") as asked:
        assert stack.runs() == [] and not asked.hits
    with pytest.raises(kofn.NotFound, match="have expired"):
        stack.status("cells")
