"""Damage to a stored matrix is found, named and, where the code allows, got round."""

import json
import shutil
import subprocess
import sys
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import kofn
from kofn.storage.directory import DirectoryStore
from tests.pipeline.test_stored_versions import unpacked
from tests.simulation import held_back, simulated_cluster
from tests.stack.faults import answers_after
from tests.support import ROOT, invoke

A = np.random.default_rng(0).integers(0, 4, (9, 7)).astype(float)
FRAME = pd.DataFrame(A, list("abcdefghi"), list("tuvwxyz"))
ARCHIVES = sorted(path.name.removesuffix(".tar.xz") for path in (ROOT / "tests/pipeline/stored").iterdir())
USES = {
    "ATx": lambda M: np.allclose(M.multiply(np.ones(9), product="ATx").y, A.sum(0)),
    "Ax": lambda M: np.allclose(M.multiply(np.ones(7), product="Ax").y, A.sum(1)),
    "gram": lambda M: np.allclose(M.gram @ np.ones(7), A.T @ A.sum(1)),
    "margins": lambda M: np.allclose(M.sum(0), A.sum(0)),
    "labels": lambda M: ["".join(M.labels(axis)) for axis in (0, 1)] == ["abcdefghi", "tuvwxyz"],
}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def own(root):
    with simulated_cluster(root) as cluster:
        yield cluster


def objects(root, name):
    return sorted(path for path in (root / "matrices" / name).rglob("[!.]*") if path.is_file())


def flip(path, place=-1):
    content = bytearray(path.read_bytes())
    content[place] ^= 0x40
    path.write_bytes(content)


def harms(paths):
    """Remove or damage each file in turn, and put it back."""
    for path in paths:
        content = path.read_bytes()
        for status, harm in (("missing", type(path).unlink), ("damaged", flip)):
            harm(path)
            yield path, status
            path.write_bytes(content)


def on_objects(findings):
    return [(finding.status, finding.detail.split()[0]) for finding in findings if finding.check == "object"]


@pytest.mark.filterwarnings("ignore::kofn.KofnWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"product": "both"},
        {"privacy": 1},
        {"scheme": "hedged", "product": "Ax"},
        {"scheme": "hedged", "exact": True, "product": "both"},
    ],
    ids=["coded", "private", "hedged", "hedged-exact"],
)
def test_each_damaged_object_is_named_and_what_is_said_to_work_does(own, root, settings):
    own.encode(FRAME, 4, 1, name="a", **settings).close()
    intact = own.diagnose("@a")
    assert {finding.status for finding in intact} == {"ok"}
    assert f"all {len(objects(root, 'a'))} objects" in intact[-1].detail
    for path, status in harms(objects(root, "a")):
        findings = own.diagnose("a")
        assert on_objects(findings) == [(status, str(path))]
        for finding in filter(lambda finding: finding.check in USES, findings):
            with own.open("a") as M:
                if finding.status != "lost":
                    assert USES[finding.check](M), (path, finding)
                    continue
                with pytest.raises(kofn.KofnError) as raised:
                    USES[finding.check](M)
                assert str(path) in str(raised.value) and "encoded again" not in str(raised.value)


@pytest.mark.parametrize("archive", ARCHIVES)
def test_every_object_of_every_format_version_is_read(tmp_path, archive):
    with simulated_cluster(unpacked(archive, tmp_path)) as cluster:
        for name in cluster.names():
            assert {finding.status for finding in cluster.diagnose(name)} == {"ok"}
            paths = objects(tmp_path, name)
            assert -100 < cluster.open(name).stored_bytes - sum(path.stat().st_size for path in paths) < 5000
            for path, status in harms(paths):
                may_have_none = archive < "version-3" and path.parent.name == "margins" and not path.exists()
                assert on_objects(cluster.diagnose(name)) == ([] if may_have_none else [(status, str(path))])


def test_the_command_says_what_still_works_and_exits_with_1(own, root):
    own.encode(FRAME, 4, 1, name="a")
    assert invoke("doctor", "@a", "--store", root).returncode == 0
    first, second = (next(root.glob(f"matrices/a/*/*/worker-{i}")) for i in (1, 2))
    flip(first)
    shutil.rmtree(next(root.glob("matrices/a/*/labels")))
    done = invoke("doctor", "@a", "--store", root)
    assert done.returncode == 1 and f"{first} is damaged" in done.stdout
    assert "works without workers [1], so 0 more may be lost" in done.stdout
    second.unlink()
    done = invoke("doctor", "@a", "--store", root, "--json")
    verdicts = {finding["check"]: finding["status"] for finding in json.loads(done.stdout)}
    assert (done.returncode, verdicts["ATx"], verdicts["margins"], verdicts["labels"]) == (
        1,
        "lost",
        "ok",
        "lost",
    )
    with pytest.raises(kofn.TooManyFailures, match="The stored matrix is damaged: `kofn doctor @a --store"):
        own.open("a").multiply(np.ones(9))
    with pytest.raises(kofn.NotFound, match="no matrix named 'absent'"):
        own.diagnose("absent")


def test_damage_to_a_header_that_workers_never_read_leaves_the_products(own, root):
    own.encode(A, 2, scheme="hedged", name="a")
    flip(path := next(root.glob("matrices/a/*/ATx-*/pieces")), 9)
    findings = own.diagnose("a")
    assert on_objects(findings) == [("damaged", str(path))] and ("ok", "ATx", "works") in findings
    assert USES["ATx"](own.open("a"))


def test_objects_are_read_side_by_side_but_never_many_bytes_at_once(own, monkeypatch):
    M = own.encode(np.random.default_rng(0).random((500, 1000)), 12, name="a")
    monkeypatch.setattr(DirectoryStore, "readers", 16)
    monkeypatch.setattr("kofn.backends.inventory._READ_AT_ONCE", M.stored_bytes // 5)
    pair, get = threading.Barrier(2), DirectoryStore.get

    def in_pairs(store, key):
        if "worker-" in key:
            pair.wait(30)
        return get(store, key)

    monkeypatch.setattr(DirectoryStore, "get", in_pairs)
    tracemalloc.start()
    try:
        assert own.diagnose("a")[-1].status == "ok"
        assert tracemalloc.get_traced_memory()[1] < M.stored_bytes / 4
    finally:
        tracemalloc.stop()


def test_a_product_that_got_round_a_damaged_object_warns(own, root):
    own.encode(A, 3, 1, name="a")
    for path, _ in harms(root.glob("matrices/a/*/*/worker-1")):
        warned = pytest.warns(kofn.KofnWarning, match=f"{path} .* did without it.*`kofn doctor @a")
        with own.open("a") as M, held_back(own, 0, until_heard=[1]), warned:
            run = M.multiply(np.ones(9))
        assert np.allclose(run.y, A.sum(0)) and str(path) in own.status(run.id).warnings[0]
    for path, _ in harms(root.glob("matrices/a/*/margins/key")):
        with pytest.warns(kofn.KofnWarning, match=f"{path} is .*`kofn doctor @a"):
            assert np.allclose(own.open("a").multiply(sp.eye_array(9), sparse=True).y.toarray(), A.T)
    with warnings.catch_warnings(action="error"):
        own.open("a").multiply(np.ones(9), fail=[1])


@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
def test_a_matrix_is_said_to_be_replaced_only_if_it_is(own, root, scheme):
    M = own.encode(A, 3, 1, scheme=scheme, name="a")
    shutil.rmtree(root / M._manifest.encoding.root)
    with pytest.raises(kofn.NotFound, match="/key is missing; `kofn doctor @a"):
        M.multiply(np.ones(9))
    M = own.encode(A, 3, 1, scheme=scheme, name="a")
    assert USES["ATx"](M)
    own.encode(A, 3, 1, name="a")
    own._backend.forget(M._manifest.encoding.id)  # The caller keeps its keys, so the workers find out.
    with (
        held_back(own, 0, until_heard=[1, 2]),
        pytest.raises(kofn.NotFound, match="removed or encoded again"),
    ):
        M.multiply(np.ones(9))


_TRUNCATING = """
import pathlib, sys, numpy as np, kofn
A, root = np.random.default_rng(0).random((3000, 40)), pathlib.Path(sys.argv[1])
with kofn.local(root) as cluster:
    both = [cluster.encode(A, 2, 0, scheme=scheme, name=scheme) for scheme in ("min-weight", "hedged")]
    for M in both:
        M.warm()
        M.T @ np.ones(3000)
    for path in filter(pathlib.Path.is_file, root.rglob("*")):
        path.write_bytes(b"")
    for M in both:
        try:
            assert np.allclose(M.T @ np.ones(3000), A.sum(0))
        except kofn.DamagedRecord:  # A hedged worker that covers for another reads its pieces only now.
            assert M.name == "hedged"
"""


def test_records_that_are_truncated_while_in_use_kill_nobody(tmp_path):
    assert subprocess.run([sys.executable, "-c", _TRUNCATING, tmp_path], timeout=120).returncode == 0


def test_a_stack_names_damage_warns_of_it_and_tells_it_from_a_removal(emulator, stack):
    s3, bucket = emulator.client("s3"), emulator.bucket
    M = stack.encode(A, 3, 1, name="ailing")
    listed = s3.list_objects_v2(Bucket=bucket, Prefix=M._manifest.encoding.root)["Contents"]
    assert M._manifest.stored_bytes == sum(entry["Size"] for entry in listed) + 4096  # With the manifest.
    assert {finding.status for finding in stack.diagnose("ailing")} == {"ok"}
    block, key = (next(e["Key"] for e in listed if e["Key"].endswith(end)) for end in ("worker-1", "-0/key"))
    s3.put_object(Bucket=bucket, Key=block, Body=b"damaged")
    content = s3.get_object(Bucket=bucket, Key=key)["Body"].read()
    s3.delete_object(Bucket=bucket, Key=key)  # Before any product, since a warm decoder keeps it.
    with pytest.raises(kofn.NotFound, match=f"{key} is missing"):
        stack.multiply(M, np.ones(9))
    done = invoke("doctor", "@ailing", "--stack", emulator.stack_name)
    assert (
        done.returncode == 1 and f"{block} is damaged" in done.stdout and f"{key} is missing" in done.stdout
    )
    s3.put_object(Bucket=bucket, Key=key, Body=content)

    with (
        answers_after(emulator, 0, 1),
        pytest.warns(kofn.KofnWarning, match=f"{block} is damaged"),
    ):
        assert np.allclose(stack.multiply(M, np.ones(9)).y, A.sum(0))
    stack.remove("ailing")
