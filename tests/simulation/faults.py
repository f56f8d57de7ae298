"""Causing the faults of a scenario, in the surroundings of the code under test."""

import random
from collections import Counter
from contextlib import suppress

from msgspec.structs import replace

from kofn.errors import DamagedRecord
from kofn.kernels.residues import from_lanes, lanes
from kofn.pipeline.model.messages import Result, ResultTile, Sparse
from kofn.storage import keys, records
from tests.simulation.network import delay, drop, kill, refuse, stall

_FOR_EVER = 1e6
_HOURS = 6 * 3600


class Faults:
    """The faults of one scenario. ``caused`` names those that have really come about."""

    def __init__(self, scenario):
        self.caused = set()
        self.decoder_deaths = 0
        self._scenario = scenario
        self._rng = random.Random(f"faults {scenario.seed}")
        self._changed = set()

    def on_one_machine(self, backend):
        """Afflict a ``SimulatedBackend``."""
        store, read = backend.store, backend.store.get

        def get(key):
            content = read(key)
            self._after_reading(store.objects, key)
            return content

        def on_the_way(order, result):
            content = (
                _garbled(b"".join(records.pack(result))) if self._is(order.worker, "garbled") else result
            )
            return [(seconds, content) for seconds in self._message_delays(order)]

        store.get, backend.on_the_way = get, on_the_way
        backend.before_work = lambda machine, order, channel: self._before_work(machine, order)
        backend.offsets.update({i: self.clock_offset() for i in range(self._scenario.matrix.workers)})

    def on_aws(self, cloud):
        """Afflict a ``Cloud``, whose machines have been made with ``clock_offset``."""

        def garble(request):
            if not request.target.startswith(keys.PRESENCE) and self._is(_owner(request.target), "garbled"):
                cloud.objects[request.target] = _garbled(request.body)

        for group in cloud.groups.values():
            if self._has("instances asleep"):
                group.boot_seconds = self._rng.uniform(1, 10)
            else:
                group.boot_seconds = 0
                group.scale(1)
        cloud.service.sleep(0.1)
        cloud.before_work, cloud.order_delays = self._before_work, self._message_delays
        cloud.event_delays = self._event_delays
        cloud.decoder.keeps_sandboxes = not self._has("new sandboxes")
        cloud.after("worker.* PutObject", garble)
        cloud.after("GetObject .*/worker-", lambda it: self._after_reading(cloud.objects, it.target))
        self._afflict_store(cloud)
        self._afflict_decoder(cloud)
        self._afflict_calls(cloud)

    def clock_offset(self, name=None):
        return self._rng.uniform(-_HOURS, _HOURS) if self._has("skewed clocks") else 0.0

    def _has(self, trouble, chance=1.0):
        """Tell whether a trouble strikes now."""
        if strikes := trouble in self._scenario.troubles and self._rng.random() < chance:
            self.caused.add(trouble)
        return strikes

    def _is(self, worker, *faults):
        if found := (fault := self._scenario.workers.get(worker)) in faults:
            self.caused.add(fault)
        return found

    def _before_work(self, machine, order):
        machine.compute(self._rng.uniform(0.001, 0.003))
        if self._is(order.worker, "dead"):
            machine.kill()
        elif self._is(order.worker, "stalled"):
            machine.sleep(_FOR_EVER)
        elif self._is(order.worker, "late", "late liar"):
            machine.sleep(10 ** self._rng.uniform(-2, 0.3))
        self._is(order.worker, "liar")  # The order itself asks for the lie.

    def _message_delays(self, order):
        if self._is(order.worker, "lost"):
            return []
        copies = 1 + 2 * self._has("repeated messages", 0.5)
        return [self._rng.uniform(0, 1) if self._has("late messages", 0.5) else 0.0 for _ in range(copies)]

    def _event_delays(self):
        copies = 0 if self._has("lost events", 0.7) else 1 + 2 * self._has("repeated events", 0.4)
        return [self._rng.uniform(0, 5 if self._has("late events") else 0.05) for _ in range(copies)]

    def _after_reading(self, objects, key):
        is_answer = key.startswith(("parts/", "results/")) and key in objects and key not in self._changed
        if is_answer and self._is(_owner(key), "turncoat"):
            self._changed.add(key)
            objects[key] = _falsified(objects[key])

    def _afflict_store(self, cloud):
        rng, in_a_row, requests = self._rng, Counter(), "Object"
        slowest, outage = 10 ** rng.uniform(-1.5, -0.3), cloud.world.now + rng.uniform(0, 1)

        def stumble(act):
            def sometimes(request):
                # Four failures in a row could outlast the patience of a machine that has yet to reach AWS.
                if in_a_row[request.machine, request.target] < 3 and self._has("failing store", 0.06):
                    in_a_row[request.machine, request.target] += 1
                    act(request)

            return sometimes

        def before(request):
            if self._has("slow store"):
                delay(rng.uniform(0, slowest))(request)
            if outage < cloud.world.now < outage + 15 and self._has("store outage"):
                refuse(503, "SlowDown")(request)

        if {"slow store", "store outage"} & set(self._scenario.troubles):
            cloud.before(requests, before)
        if "failing store" in self._scenario.troubles:
            cloud.before(requests, stumble(refuse(503, "SlowDown")))
            cloud.after(requests, stumble(drop))

    def _afflict_decoder(self, cloud):
        rng = self._rng

        def die(trouble):
            def act(request):
                if self._has(trouble):
                    self.decoder_deaths += 1
                    kill(request)

            return act

        def pause(request):
            if self._has("decoder stalls"):
                stall(rng.uniform(1, 30))(request)

        for act in (die("decoder dies"), pause) * rng.randint(1, 2):
            # Its last steps are few among its requests, and the most delicate.
            pattern, skip = rng.choice(
                [("", rng.randrange(40)), ("(PutObject .*/(y-|outcome|closed)|SendTask)", rng.randrange(3))]
            )
            rng.choice([cloud.before, cloud.after])(f"^decoder {pattern}", act, skip=skip, times=1)
        cloud.before("^decoder PutObject .*/y-", die("decoder keeps dying"))

    def _afflict_calls(self, cloud):
        hung = set()

        def before(request):
            worker = int(request.target.rpartition("-")[2])
            if self._has("throttles", 0.5):
                refuse(429, "TooManyRequestsException")(request)
            # Until some worker has answered, nothing tells the caller what silence is.
            if not hung and self._has_other_sound_workers(worker) and self._has("silent invocations", 0.5):
                hung.add(worker)
                delay(_FOR_EVER)(request)
            if self._is(worker, "lost"):
                delay(_FOR_EVER)(request)

        def after(request):
            if self._has("late messages", 0.5):
                delay(self._rng.uniform(0, 1))(request)
            if self._has("repeated messages", 0.2) and request.target not in hung:
                hung.add(request.target)
                drop(request)

        cloud.before("^caller Invoke", before)
        cloud.after("^caller Invoke", after)

    def _has_other_sound_workers(self, worker):
        others = set(range(self._scenario.matrix.workers - self._scenario.on_ec2)) - {worker}
        return any(self._scenario.workers.get(other, "late") == "late" for other in others)


def _owner(key):
    return keys.owner(key.rpartition("/")[2])


def _garbled(content):
    return content[: len(content) // 2]


def _changed(values):
    return from_lanes(lanes(values) ^ 1) if values.dtype.kind == "V" else values + 1


def _falsified(content):
    """Give a well-formed record like ``content``, with other values."""
    changes = {
        Result: lambda it: replace(it, values=list(map(_changed, it.values))),
        ResultTile: lambda it: ResultTile(_changed(it.values)),
        Sparse: lambda it: Sparse(
            replace(it.matrix, arrays=[it.matrix.arrays[0] / 2, *it.matrix.arrays[1:]])
        ),
    }
    for kind, change in changes.items():
        with suppress(DamagedRecord):
            return b"".join(records.pack(change(records.unpack(content, kind, "it"))))
    raise AssertionError("a worker has stored something unknown")
