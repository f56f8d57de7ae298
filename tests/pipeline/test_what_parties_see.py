"""Every byte that some parties can read on a stack, parsed without any of kofn's code.

Two runs in simulated time differ only in their inputs. So whatever else differs depends on those.
"""

import json
import math
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple
from unittest import mock

import msgspec
import numpy as np
import pytest
import safetensors.numpy
import scipy.sparse as sp
from scipy import stats

from kofn.storage import keys
from tests.simulation.cloud import Cloud

PRIME = 2**29 - 3
ROWS, COLUMNS = 40, 30
CASES = pytest.mark.parametrize(("hide", "colluders"), [("x", 1), ("values", 1), ("values", 2), ("all", 1)])
pytestmark = pytest.mark.filterwarnings("ignore::kofn.KofnWarning")


class Seen(NamedTuple):
    """An object or an order: its size, all but the shares and their checksums, and the shares' residues."""

    size: int
    plain: object
    shares: np.ndarray | None = None


def inputs(hide, kind):
    """Give a matrix and a vector. What is not hidden is the same for both kinds."""
    rng = np.random.default_rng(0)
    pattern = rng.random((ROWS, COLUMNS)) < 0.5
    ones = (pattern if hide != "all" else np.eye(ROWS, COLUMNS)).astype(float)
    wild = pattern * rng.standard_normal(pattern.shape) * 10 ** rng.uniform(-100, 100, pattern.shape)
    if kind == "dull":
        return sp.csc_array(ones), np.zeros(ROWS)
    if kind == "whole":
        return sp.csc_array(ones * np.arange(1, COLUMNS + 1)), np.arange(ROWS) - 7.0
    return sp.csc_array(ones if hide == "x" else wild), rng.standard_normal(ROWS) * np.logspace(-99, 99, ROWS)


def parsed(key, content):
    if key.startswith("shares/"):
        return Seen(len(content), None, np.frombuffer(content, np.uint32).reshape(-1, 4))
    if not content:
        return Seen(0, None)
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    del header["__metadata__"]["xxh3"]
    fields = json.loads(header["__metadata__"].pop("fields"))
    for stripe in fields["stripes"] if "party-" in key and "root" in fields else ():
        stripe["pieces"]["stored"]["checksums"] = len(stripe["pieces"]["stored"]["checksums"])
    tensors, shares = safetensors.numpy.load(content), None
    for name, tensor in list(tensors.items()):
        if tensor.dtype == np.uint32 and tensor.ndim > 1:
            shares = tensors.pop(name).reshape(-1, tensor.shape[-1])
    return Seen(len(content), (header, fields, {name: it.tobytes() for name, it in tensors.items()}), shares)


@cache
def recorded(hide, colluders, kind):
    """Encode and multiply in every way. Gives for each party what its workers can read, by key or order."""
    A, x = inputs(hide, kind)
    parties = tuple(party for party in range(colluders * (1 if hide == "x" else 2) + 1) for _ in range(2))
    with Cloud(lambda_workers=len(parties), parties=parties) as cloud:
        orders, work, written = [], cloud.before_work, cloud.after("PutObject")
        cloud.before_work = lambda machine, order: (orders.append(order), work(machine, order))
        stack = cloud.cluster()
        with mock.patch("kofn.backends.aws.capacity.most_nnz", lambda stack, code: 400):
            M = stack.encode(A, hide=hide, colluders=colluders, name="A")
        stack.multiply("@A", x)
        stack.multiply("@A", x[:COLUMNS], product="gram")
        M.multiply(np.c_[x, x], corrupt=[0])
        with mock.patch("kofn.api.operators._LEAST_STEP", 1):
            M.T @ sp.csc_array(np.c_[x, x])
        with mock.patch("kofn.backends.aws.x_transfer.fits_in_orders", lambda sizes: False):
            M.gram @ x[:COLUMNS]
        cloud.service.sleep(5)
    views = [{} for _ in set(parties)]
    for worker, party in enumerate(parties):
        for number, request in enumerate(written.hits):
            if any(fnmatchcase(request.target, pattern) for pattern in keys.readable_by(worker, party)):
                views[party][request.target, number] = parsed(request.target, request.body)
    for number, order in enumerate(orders):
        text, excerpt = msgspec.structs.replace(order, x=None), parsed("", order.x or b"")
        views[order.party]["order", number] = excerpt._replace(plain=(text, excerpt.plain))
    return views


def shares_in(view, where):
    """Give the residues modulo the first prime of the shares in all objects whose keys begin so."""
    found = [
        seen.shares for (key, _), seen in view.items() if key.startswith(where) and seen.shares is not None
    ]
    return np.concatenate([shares[:, 0] for shares in found]).astype(np.int64)


@CASES
def test_nothing_but_the_shares_depends_on_what_is_hidden(hide, colluders):
    for dull, wild in zip(recorded(hide, colluders, "dull"), recorded(hide, colluders, "wild"), strict=True):
        assert list(dull) == list(wild)
        assert {key.partition("/")[0] for key, _ in dull} == {"matrices", "tasks", "shares", "order"}
        for name in dull:
            assert dull[name][:2] == wild[name][:2], name


@CASES
@pytest.mark.parametrize("kind", ["dull", "wild"])
def test_the_shares_of_as_many_parties_as_may_collude_are_jointly_uniform_and_fresh(hide, colluders, kind):
    views = recorded(hide, colluders, kind)[-colluders:]
    for where in ("shares/", "matrices/")[: 1 + (hide != "x")]:
        residues = np.array([shares_in(view, where) for view in views])
        assert len(np.unique(residues[0])) == residues.shape[1] > 100
        for digits in (residues * 4 // PRIME, residues % 4):
            cells = np.bincount(4 ** np.arange(colluders) @ digits, minlength=4**colluders)
            assert stats.chisquare(cells).pvalue > 1e-4
    for view in views:
        for lane in np.concatenate(
            [seen.shares.reshape(-1, 2) for seen in view.values() if seen.shares is not None]
        ).T:
            assert stats.kstest(np.unique(lane) / PRIME, "uniform").pvalue > 1e-4


@CASES
def test_one_party_more_recovers_the_secret_and_no_fewer_do(hide, colluders):
    views, (A, x) = recorded(hide, colluders, "whole"), inputs(hide, "whole")

    def interpolated(count, where):
        points = range(1, count + 1)
        weights = [math.prod(q * pow(q - p, -1, PRIME) for q in points if q != p) % PRIME for p in points]
        total = sum(
            weight * shares_in(view, where) % PRIME for weight, view in zip(weights, views, strict=False)
        )
        return (total + PRIME // 2) % PRIME - PRIME // 2

    first_digits = slice(0, 4 * ROWS, 4) if hide == "all" else slice(ROWS)
    secrets = [("shares/", first_digits, x)]
    if hide != "x":
        values = A.T.toarray().ravel() if hide == "all" else A.data
        secrets.append(("matrices/", slice(len(values)), values))
    for where, places, secret in secrets:
        assert interpolated(colluders + 1, where)[places].tolist() == secret.tolist()
        assert not (interpolated(colluders, where)[places] == secret).any()


def test_a_symmetric_matrix_and_the_length_of_its_values_as_text_do_not_show(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 900)
    rng = np.random.default_rng(0)
    pattern = np.triu(rng.random((50, 50)) < np.linspace(0, 1, 50))
    alike = sp.csr_array(pattern | pattern.T, dtype=float)
    unlike = sp.csr_array(alike * rng.random((50, 50)))

    def sizes(source, **options):
        with cluster.encode(source, hide="values", **options) as M:
            found = cluster._store.files(M._manifest.encoding.root, nested=True)
        return {key: size for key, size in found.items() if "party-" in key}

    def in_chunks(A, rows):  # Long values make a file's chunks hold fewer rows.
        return sizes((A[start : start + rows] for start in range(0, 50, rows)), shards="rows")

    assert sizes(alike) == sizes(unlike)
    assert in_chunks(alike, 25) == in_chunks(unlike, 3)


def test_real_shares_come_from_the_system_whatever_the_seed(real_cluster):
    backend, sent = real_cluster._backend, []
    first, second = (real_cluster.encode(np.eye(9), 3, 0, hide="all", seed=7) for _ in range(2))
    assert not (first.block(0).toarray() == second.block(0).toarray()).any()
    connect = backend.connect
    with mock.patch.object(
        backend, "connect", lambda job, x, *more: sent.append(x) or connect(job, x, *more)
    ):
        assert not (first @ np.zeros((9, 2))).any() and not (first @ np.zeros((9, 2))).any()
    numbers = np.concatenate([x[0].ravel() for x in sent]).tolist()
    assert len(set(numbers)) == len(numbers) == 2 * 2 * 9 * 4
