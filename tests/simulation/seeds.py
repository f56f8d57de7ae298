"""Running one seed, and judging how it ended."""

import warnings
from collections import Counter
from contextlib import ExitStack
from functools import lru_cache
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

import kofn
from kofn.pipeline.model.code import design
from kofn.pipeline.model.report import Report
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import STRIPE_NNZ
from kofn.storage import records
from tests.simulation.cloud import BUCKET, Cloud
from tests.simulation.faults import Faults
from tests.simulation.local import SimulatedBackend, simulated_cluster
from tests.simulation.memory_store import MemoryStore
from tests.simulation.scenario import LIARS, SILENT, Scenario
from tests.simulation.world import World

_LIMIT = 1500  # Simulated seconds, beyond which a run has hung.
_MOST_WAITS = 50_000
_DECODER_SECONDS = 60
_SMALL_STRIPE = 60  # Nonzeros.
_CODES = MemoryStore()  # So that each code is searched for once.


class Ending(NamedTuple):
    """How a seed's last product ended. Two runs of one seed must agree in all of it."""

    name: str
    """The word "product", or the name of the error."""
    detail: bytes | str
    """The bytes of y, or the error's message."""
    seconds: float
    caused: frozenset[str]


class SeedFailed(AssertionError):
    """A seed has ended wrongly, or not at all."""


def run_seed(seed):
    """Run a seed and check it. Raises ``SeedFailed``, which tells how to repeat it."""
    scenario = Scenario.draw(seed)
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore", category=kofn.KofnWarning))
            stack.enter_context(mock.patch("kofn.backends.local.backend.cores", lambda: 2))
            if scenario.is_tiled:
                stack.enter_context(mock.patch("kofn.pipeline.product.operands.HELD_BYTES", 0))
            return getattr(_Trial(scenario, stack), scenario.way)()
    except Exception as error:
        raise SeedFailed(
            f"seed {seed}: {type(error).__name__}: {error}\n  {scenario}\n"
            f"  Repeat it with: python -m tests.simulation {seed} 1"
        ) from error


def features(seed, ending):
    """List what a seed has reached, as pairs of a heading and a name."""
    scenario = Scenario.draw(seed)
    matrix = scenario.matrix
    shapes = {
        "complex": matrix.is_complex,
        "summed": matrix.is_summed,
        "striped": matrix.is_striped,
        "tiled": scenario.is_tiled,
        "on EC2": scenario.on_ec2,
        "one-off": scenario.is_one_off,
    }
    return [
        ("scheme", matrix.scheme),
        ("arithmetic", matrix.arithmetic),
        *(("product", name) for name in (matrix.product, scenario.operand, *filter(shapes.get, shapes))),
        *((f"{scenario.way} fault", name) for name in sorted(ending.caused)),
        (f"{scenario.way} ending", ending.name),
    ]


@lru_cache(1)
def _encoded(matrix):
    """Give the objects of a store that holds ``matrix`` as "@A"."""
    stripe = _SMALL_STRIPE if matrix.is_striped else STRIPE_NNZ
    with (
        mock.patch("kofn.backends.local.backend.STRIPE_NNZ", stripe),
        simulated_cluster(store := MemoryStore(), seed=f"matrix {matrix.number}") as cluster,
    ):
        cluster.encode(matrix.values(), name="A", **matrix.settings)
    return store.objects


class _Trial:
    """One scenario in its world. ``stack`` closes what it opens."""

    def __init__(self, scenario, stack):
        self._scenario, self._faults, self._stack = scenario, Faults(scenario), stack
        self._A = scenario.matrix.values()
        self._x, self._expected = scenario.operand_and_product(self._A)
        self._asked = {
            "product": scenario.matrix.product,
            "sparse": scenario.operand == "sparse",
            "timeout": scenario.timeout,
            "corrupt": scenario.having("liar", "late liar"),
        }

    def local(self):
        backend = SimulatedBackend(World(self._scenario.seed, _LIMIT))
        backend.store.objects |= _encoded(self._scenario.matrix)
        M = self._stack.enter_context(kofn.Cluster(backend)).open("A")
        self._faults.on_one_machine(backend)
        return self._products(backend.world, lambda: M.multiply(self._x, **self._asked))

    def direct(self):
        cloud = self._cloud(_encoded(self._scenario.matrix))
        M = cloud.cluster().open("A")
        self._faults.on_aws(cloud)
        return self._products(cloud.world, lambda: M.multiply(self._x, **self._asked))

    def execution(self):
        matrix = self._scenario.matrix
        if self._scenario.is_one_off:
            design(Settings.of(**matrix.settings), _CODES)
            cloud, A, asked = self._cloud(_CODES.objects), self._A, matrix.settings | self._asked
        else:
            cloud, A, asked = self._cloud(_encoded(matrix)), "@A", self._asked
        cluster, outcomes = cloud.cluster(), cloud.after("PutObject runs/.*/outcome$")
        self._faults.on_aws(cloud)
        ending = self._products(cloud.world, lambda: cluster.multiply(A, self._x, **asked))
        for execution in cloud.executions.values():
            execution.wait()
        cloud.service.wait_until(lambda: not cloud.decoder.running)  # One that has stalled may yet do harm.
        written = Counter(request.target for request in outcomes.hits)
        assert max(written.values(), default=1) == 1, f"an outcome was written twice: {written}"
        if ending.name == "product":
            self._check_records(cloud, written)
        return ending

    def _cloud(self, objects):
        scenario = self._scenario
        workers = {
            "lambda_workers": scenario.matrix.workers - scenario.on_ec2,
            "ec2_workers": scenario.on_ec2,
            "parties": Settings.of(**scenario.matrix.settings).parties,
        }
        cloud = Cloud(scenario.seed, _LIMIT, **workers, decoder_seconds=_DECODER_SECONDS)
        cloud.clock_offset = self._faults.clock_offset
        for key, content in objects.items():
            cloud.write(key, content)
        return self._stack.enter_context(cloud)

    def _products(self, world, multiply):
        for _ in range(self._scenario.repeats):
            began, world.waits_left = world.now, _MOST_WAITS
            try:
                run = multiply()
            except kofn.KofnError as error:
                self._check_error(error, world.now - began)
                name, detail = type(error).__name__, str(error)
            else:
                name, detail = "product", self._checked_product(run).tobytes()
            assert world.now - began < self._scenario.timeout + self._grace(), (
                f"it ended after {world.now - began:.0f} s, and its timeout is {self._scenario.timeout} s"
            )
        return Ending(name, detail, world.now, frozenset(self._faults.caused))

    def _grace(self):
        """Give the seconds beyond the timeout: for the steps around the product, and for their delays."""
        seconds = {"slow store": 60, "failing store": 5, "store outage": 20}
        seconds |= dict.fromkeys(["decoder dies", "decoder stalls", "decoder keeps dying"], _DECODER_SECONDS)
        steps = 7 if self._scenario.way == "execution" else 0.5
        return steps + sum(seconds.get(name, 0) for name in self._faults.caused)

    def _checked_product(self, run):
        scenario, expected = self._scenario, self._expected
        y = run.y.toarray() if sp.issparse(run.y) else run.y
        assert (y.shape, sp.issparse(run.y)) == (expected.shape, scenario.operand == "sparse")
        gap, allowed = (
            abs(y - expected).max(),
            1e-9 * max(1, abs(expected).max()) * (scenario.matrix.arithmetic == "float"),
        )
        assert gap <= allowed, f"the product is off by {gap:.3g}"
        assert set(run.wrong) <= set(scenario.having(*LIARS)), f"honest workers are among {run.wrong}"
        if "store outage" not in self._faults.caused:
            assert set(run.dead) <= set(scenario.having("dead", *SILENT)), f"the living are among {run.dead}"
        if scenario.matrix.scheme != "hedged":  # There, an order may have nothing to lie about.
            liars = scenario.having("liar", "late liar")
            assert not set(run.used) & set(liars), f"liars are among the used, {run.used}"
        return np.asarray(y)

    def _check_error(self, error, seconds):
        scenario, caused, kind = self._scenario, self._faults.caused, type(error)
        said = f"{kind.__name__} after {seconds:.1f} s: {error}"
        if kind is kofn.RunError:
            assert self._faults.decoder_deaths >= 3, said
        elif "store outage" in caused:
            assert kind in (kofn.StoreError, kofn.TooManyFailures, kofn.DeadlineExceeded), said
        elif kind is kofn.TooManyFailures:
            assert len(scenario.having("dead", *LIARS)) > scenario.matrix.stragglers, said
        else:
            assert kind is kofn.DeadlineExceeded and scenario.has_too_many_failing, said
            assert seconds > scenario.timeout - 2, said  # S3 tells the time in whole seconds.
            assert scenario.having(*SILENT, "late", "late liar") or caused & set(scenario.troubles), said

    def _check_records(self, cloud, outcomes):
        """Check that each outcome points to a stored product, and that only faults have left others."""
        results = {records.unpack(cloud.objects[key], Report, key).result for key in outcomes} - {None}
        stored = {f"s3://{BUCKET}/{key}" for key in cloud.keys("runs/") if "/y-" in key}
        assert results <= stored, f"{results} are not all among {stored}"
        if not (self._faults.decoder_deaths or "store outage" in self._faults.caused):
            assert results == stored, f"{stored - results} are left over"
