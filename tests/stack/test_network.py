"""The caller's network fails, behind a proxy."""

import itertools
import os
import signal
import socket
import ssl
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from botocore.exceptions import SSLError
from scipy.sparse.linalg import cg

import kofn
from kofn.backends.aws import network
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients
from tests.emulator.emulator import CALLER
from tests.emulator.proxy import OUTAGES, Proxy
from tests.emulator.wire import refusal
from tests.stack import faults
from tests.stack.driving import put
from tests.support import ROOT, error, eventually, problem

CONTENT = np.random.default_rng(0).bytes(3_000_000)

pytestmark = pytest.mark.filterwarnings("ignore:waiting for AWS")


@pytest.fixture
def proxy(emulator, monkeypatch):
    with Proxy(emulator.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        yield proxy


def stored(emulator, content=CONTENT):
    return put(emulator, "object", content).removeprefix(f"s3://{emulator.bucket}/")


class Listener(kofn.Progress):
    """Notes the workers that are lost, and may act once when a stage begins."""

    def __init__(self):
        self.lost, self.at_stage = [], {}

    def stage(self, name, *counts):
        self.at_stage.pop(name, lambda: None)()

    def answered(self, worker, state):
        self.lost += [worker] * (state != "answered")


def upload(emulator, cluster, listener, fail):
    A, x = problem(2000, 100)
    listener.at_stage["uploading"] = lambda: fail(after=A.data.nbytes // 2)
    assert error(cluster.encode(A, 2, 0).T @ x, A, x) < 1e-12


def download(emulator, cluster, listener, fail):
    key = stored(emulator)
    fail(after=len(CONTENT) // 2)
    assert cluster._store.get(key) == CONTENT


def execution(emulator, cluster, listener, fail):
    A, x = problem()
    listener.at_stage["reading on the stack"] = fail
    assert error(cluster.multiply(A, x, workers=2, stragglers=0).y, A, x) < 1e-12


def poisson(n=24):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsc()


def solver(emulator, cluster, listener, fail, name="coded"):
    """The network fails within the fourth product, and no worker can be spared."""
    b, steps = np.arange(24.0), itertools.count(1)
    M = cluster.open(f"network-{name}")
    x, status = cg(M.T, b, rtol=1e-10, callback=lambda _: next(steps) == 3 and fail(after=4000))
    assert status == 0
    np.testing.assert_allclose(x, np.linalg.solve(poisson().toarray(), b), rtol=1e-8)


def hedged_solver(*arguments):
    solver(*arguments, name="hedged")


CASES = {
    f"{work.__name__}-{kind}": (work, kind)
    for work, kinds in {
        upload: ["refused", "reset"],
        download: OUTAGES,
        solver: OUTAGES,
        hedged_solver: ["reset"],
        execution: ["refused"],
    }.items()
    for kind in kinds
}


@pytest.fixture(scope="module")
def matrices(stack):
    stack.encode(poisson(), 2, 0, name="network-coded")
    stack.encode(poisson(), 2, 1, name="network-hedged", scheme="hedged")
    yield
    for name in ("network-coded", "network-hedged"):
        stack.remove(name)


@pytest.mark.parametrize("case", CASES)
def test_work_outlives_an_outage_and_loses_no_worker(emulator, matrices, proxy, monkeypatch, case):
    """An outage lasts until the caller says that it waits. Of a silent one, the caller notices nothing."""
    (work, kind), listener, said = CASES[case], Listener(), []

    def fail(after=0):
        proxy.fail(kind, 0.3 if kind == "silent" else None, after=after)

    def mend(warning):
        said.append(warning.partition(": ")[0])
        proxy.mend()

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", CALLER)
    monkeypatch.setattr(network, "_QUIET", 0.2)
    monkeypatch.setattr(network, "warn", mend)
    with kofn.aws(emulator.stack_name, progress=listener) as cluster:
        work(emulator, cluster, listener, fail)
    assert (proxy.outages, listener.lost) == (1, [])
    assert set(said) == (set() if kind == "silent" else {"waiting for AWS, for up to 300 s"})


@pytest.mark.parametrize("kind", ["reset", "cut"])
@pytest.mark.parametrize("way", ["get", "get_range", "download"])
def test_a_body_that_breaks_off_is_resumed_where_it_broke(emulator, proxy, tmp_path, kind, way):
    key, bucket = stored(emulator), Bucket(Clients(), emulator.bucket)
    proxy.fail(kind, 0.05, after=2_000_000)
    if way == "download":
        bucket.download(key, tmp_path / "file")
        assert (tmp_path / "file").read_bytes() == CONTENT
    elif way == "get_range":
        assert bucket.get_range(key, 1001, 2_900_000) == CONTENT[1001:2_900_000]
    else:
        assert bucket.get(key) == CONTENT
    assert proxy.outages == 1
    assert proxy.carried < len(CONTENT) + 1_500_000  # A reset also loses what the system had buffered.


@pytest.mark.parametrize("new", [CONTENT[::-1], b"shorter"], ids=["as long", "shorter"])
def test_two_versions_of_an_object_are_never_joined(emulator, proxy, new):
    key, bucket = stored(emulator), Bucket(Clients(), emulator.bucket)
    proxy.fail("cut", after=2_000_000)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(bucket.get_tagged, key)
        eventually(lambda: proxy.outages)
        tag = emulator.client("s3").put_object(Bucket=emulator.bucket, Key=key, Body=new)["ETag"]
        proxy.mend()
        assert reading.result()[:2] == (new, tag)


def test_an_upload_in_parts_outlives_a_broken_part_and_a_lost_last_response(emulator, proxy):
    key, bucket, chunks = f"inputs/{uuid.uuid4()}", Bucket(Clients(), emulator.bucket), [CONTENT] * 12

    def lose_the_response(request):
        if "uploadId" not in request.query:
            return None
        if completions:
            return refusal(request, 404, "NoSuchUpload", "it is complete")
        completions.append(request)
        proxy.fail("reset", 0.05, after=1)
        return None

    completions = []
    proxy.fail("reset", 0.05, after=5_000_000)
    with faults.on_request(emulator, f"POST .*{key}", lose_the_response):
        bucket.put(key, chunks)
    assert proxy.outages == 2
    assert bucket.get(key) == b"".join(chunks)
    bucket.delete(key)


def test_a_busy_service_is_asked_more_than_a_few_times(emulator, monkeypatch):
    monkeypatch.setattr(network, "_LONGEST_PAUSE", 0.01)
    key, bucket = stored(emulator, b"content"), Bucket(Clients(), emulator.bucket)
    with faults.refused(emulator, f"GET .*{key}", 503, "SlowDown", times=20) as hits:
        assert bucket.get(key) == b"content"
    assert len(hits) == 20


IMPATIENT_COMMAND = """
import signal, sys
from kofn.backends.aws import network
from kofn.cli.main import main

signal.signal(signal.SIGINT, signal.default_int_handler)  # A runner in the background may ignore it.
network._QUIET = network._WHILE_UNREACHED = 0.1
sys.exit(main(sys.argv[1:]))
"""


def test_the_command_says_that_it_waits_and_ctrl_c_ends_the_wait(emulator, proxy, tmp_path):
    sp.save_npz(tmp_path / "A.npz", problem(2000, 100)[0], compressed=False)
    proxy.fail("refused", after=100_000)
    line = ["encode", tmp_path / "A.npz", "--name", "interrupted", "--stack", emulator.stack_name]
    program = [sys.executable, "-c", IMPATIENT_COMMAND]
    with subprocess.Popen([*program, *line], stderr=subprocess.PIPE, text=True) as job:
        try:
            assert any(said.startswith("kofn: waiting for AWS") for said in job.stderr)
            job.send_signal(signal.SIGINT)
            assert job.wait(60) == 130
        finally:
            job.kill()


@pytest.mark.parametrize(("reason", "is_retried"), [("CERTIFICATE_VERIFY_FAILED", False), ("EOF", True)])
def test_a_wrong_certificate_is_no_outage(reason, is_retried):
    failure = SSLError(endpoint_url="https://127.0.0.1", error=ssl.SSLError(1, f"[SSL: {reason}]"))
    assert (network.Retries(network.Network(300)).pause_after(failure) is not None) == is_retried


def test_the_patience_comes_from_the_environment_and_must_be_a_number(monkeypatch):
    monkeypatch.setenv("KOFN_RETRY_SECONDS", "0.3")
    assert Clients(region="us-east-1").network.patience == 0.3
    monkeypatch.setenv("KOFN_RETRY_SECONDS", "long")
    with pytest.raises(kofn.InputError, match="KOFN_RETRY_SECONDS is 'long'"):
        Clients(region="us-east-1")


def test_connections_are_probed_before_a_nat_forgets_them(emulator):
    key = stored(emulator)
    body = Clients().s3.get_object(Bucket=emulator.bucket, Key=key)["Body"]
    with body as raw, socket.socket(fileno=os.dup(raw.fileno())) as connection:
        assert connection.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        idle = getattr(socket, "TCP_KEEPIDLE", None) or socket.TCP_KEEPALIVE
        assert connection.getsockopt(socket.IPPROTO_TCP, idle) == 30


def test_keep_alive_uses_the_options_that_a_system_has(monkeypatch):
    """As on macOS, the idle time has another name. As on an old Windows, one option is named but refused."""
    idle = socket.TCP_KEEPIDLE
    monkeypatch.delattr(socket, "TCP_KEEPIDLE")
    monkeypatch.delattr(socket, "TCP_USER_TIMEOUT")
    monkeypatch.setattr(socket, "TCP_KEEPALIVE", idle, raising=False)
    monkeypatch.setattr(socket, "TCP_KEEPCNT", 9999)
    options = network.keep_alive_options.__wrapped__()
    assert options == [(socket.IPPROTO_TCP, idle, 30), (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10)]


def test_the_encoder_frees_what_a_crash_left_on_its_disk(emulator, tmp_path):
    matrix = put(emulator, "A.txt", b"1 2\n3 4\n")
    given = {"matrix": matrix, "encode_only": True, "workers": 2, "stragglers": 0}
    env = os.environ | emulator.function("encoder").environment | {"TMPDIR": str(tmp_path)}

    def invoke():
        event = {"step": "plan", "execution": f"crash-{uuid.uuid4().hex}", "input": given}
        program = f"from lambdas.encoder import handler; handler({event!r}, None)"
        return subprocess.Popen([sys.executable, "-c", program], env=env, cwd=ROOT)

    def files():
        return [path for path in tmp_path.rglob("*") if path.is_file()]

    with faults.hung(emulator, f"GET .*{matrix.removeprefix('s3://')}"), invoke() as crashing:
        eventually(files)
        crashing.kill()
    assert files()
    assert invoke().wait(120) == 0
    assert not files()


@pytest.mark.parametrize("way", ["read", "list", "invoke"])
def test_a_response_that_is_cut_within_its_headers_is_asked_for_again(emulator, proxy, monkeypatch, way):
    with kofn.aws(emulator.stack_name) as cluster:
        (A, x), key, cuts = problem(), stored(emulator, b"content"), []
        M, pass_on = cluster.encode(A, 1, 0), proxy._pass_on
        M.multiply(x)
        asked = {"read": b"GET /", "list": b"list-type", "invoke": b"/invocations"}[way]
        doomed = set()

        def cut_once(source, sink):
            if source in doomed:
                cuts.append(sink.sendall(b"HTTP/1.1 200 OK\r\nDa"))
                return False
            if not doomed and asked in source.recv(300, socket.MSG_PEEK):
                doomed.add(sink)
            return pass_on(source, sink)

        monkeypatch.setattr(proxy, "_pass_on", cut_once)
        if way == "read":
            assert cluster._store.get(key) == b"content"
        elif way == "list":
            assert cluster._store.files(key) == {"": 7}
        else:
            assert error(M.T @ x, A, x) < 1e-12
        assert len(cuts) == 1
