"""Settings and fixtures for every test."""

import gc
import itertools
import os

import pytest
from hypothesis import settings

import kofn
from tests.simulation import SimulatedBackend, World, simulated_cluster
from tests.support import QUICK, ROOT

pytest_plugins = ["tests.emulator.fixtures"]

settings.register_profile("kofn", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("kofn")

gc.disable()  # Until the tests are collected: imports make a million objects, and little garbage.


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep what has been imported from the garbage collector, which would search it again and again."""
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the quick tests, and deal the tests to xdist's workers so that nothing is set up twice.

    All that use the emulator go to one worker, and the others go file by file. The quick ones come last,
    so that the workers end together.
    """
    turn = {}
    for item in items:
        file = item.path.relative_to(ROOT / "tests").as_posix()
        emulated = "emulator" in item.fixturenames or item.get_closest_marker("emulated")
        quick = file in QUICK and not emulated and "assembly" not in item.fixturenames
        item.add_marker(pytest.mark.xdist_group("emulator" if emulated else file))
        if quick:
            item.add_marker("quick")
        turn[item] = 0 if emulated else 2 if quick else 1
    items.sort(key=turn.get)


@pytest.fixture(scope="session", autouse=True)
def _away_from_the_user(tmp_path_factory):
    """No test reaches the user's store, cache or AWS account."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "KOFN_"))]:
            patch.delenv(name)
        patch.setenv("KOFN_STORE", str(home / "store"))
        # All of xdist's workers share the cache, so that each code is searched for once.
        shared = home.parents[1] if "PYTEST_XDIST_WORKER" in os.environ else home
        patch.setenv("KOFN_CACHE", str(shared / "cache"))
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        patch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("CDK_DISABLE_CLI_TELEMETRY", "true")
        yield


@pytest.fixture(scope="module")
def cluster():
    """A cluster in simulated time, with its store in memory. Its secrets depend on no other file's tests."""
    with simulated_cluster() as running:
        yield running


@pytest.fixture(scope="session")
def real_cluster():
    """A cluster of real processes, shared by the tests that leave it as they found it."""
    with kofn.local() as running:
        yield running


@pytest.fixture
def simulated_workers(monkeypatch):
    """Have ``kofn.local`` open simulated clusters, for code that calls it itself, as the commands do."""
    numbers = itertools.count(1)

    def backend(store):
        world = World(seed=(number := next(numbers)))
        world.now = 60.0 * number  # Runs are listed by their time.
        return SimulatedBackend(world, store)

    monkeypatch.setattr("kofn.api.connect.local_backend", backend)


@pytest.fixture(scope="session")
def stack(emulator):
    """The emulated stack, as a caller sees it."""
    with kofn.aws(emulator.stack_name) as connected:
        yield connected


@pytest.fixture(
    scope="module",
    params=[{}, {"exact": True}, {"privacy": 1, "colluders": 2}],
    ids=["float", "exact", "private"],
)
def mode(request):
    """The keywords of ``encode`` for each kind of arithmetic."""
    return request.param
