"""The schedule of a hidden product: a hedged one for each party, and a spare party in reserve."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from kofn.coding.ranges import Range
from kofn.pipeline.decode.decoder import Doubt
from kofn.pipeline.decode.party_view import PartyView
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.schedule.reserves import call_up
from kofn.pipeline.schedule.scheduler import Asked, Next, Schedule
from kofn.pipeline.schedule.share_schedule import ShareSchedule


class PartySchedule(Schedule):
    """Lets each party's ``ShareSchedule`` decide, for which the party's workers are numbered from 0.

    A spare party is asked only if another cannot finish, or is far behind. It is the last one, unless
    another's workers were all late or wrong before.
    """

    has_rounds = True

    def __init__(self, view: PartyView, history: WorkerHistory) -> None:
        self._parties, self._history, self._wanted = view.parties, history, view.pieces.wanted
        self._members = view.parties.members
        self._places = {w: (party, i) for party, own in enumerate(self._members) for i, w in enumerate(own)}
        self._schedules = []
        for party, members in enumerate(self._members):
            placed, own = view.of_party(party, history)
            self._schedules.append(
                ShareSchedule(placed, min(view.code.stragglers, len(members) - 1), own, None)
            )
        worst_last = sorted(range(len(self._members)), key=self._distrust)
        self._first, self._spares = (
            sorted(worst_last[: self._parties.needed]),
            set(worst_last[self._parties.needed :]),
        )
        self.idle = frozenset(range(view.code.workers)).difference(*(self._members[p] for p in self._first))

    def whom_to_ask(self, asked: Collection[Asked], doubts: Sequence[Doubt], now: float) -> Next:
        asks: dict[int, tuple[Range, ...]] = {}
        by_party, again_at, finished, failed = self._by_party(asked), math.inf, [], []
        for party in by_party or self._first:
            members, orders = self._members[party], by_party.get(party, [])
            own = [
                Doubt(run, frozenset(map(members.index, heard)))
                for run, heard in doubts
                if heard <= {*members}
            ]
            answered = [order for order in orders if order.state == "answered"]
            if orders and not own and not self._wanted.difference(*(order.pieces for order in answered)):
                finished.append(max((order.sent + (order.took or 0) for order in answered), default=now))
            elif (decided := self._schedules[party].whom_to_ask(orders, own, now)).hopeless:
                failed.append(party)
            else:
                asks |= {members[i]: runs for i, runs in decided.asks.items()}
                again_at = min(again_at, decided.again_at)
        needed, count = self._parties.needed, self._parties.count
        if count - len(failed) < needed:
            who = " and ".join(f"party {party} (workers {list(self._members[party])})" for party in failed)
            cause = f"{who} gave no sound result, and the product needs {needed} of the {count} parties"
            return Next({}, hopeless=True, cause=cause)
        if not (asked and (spares := self._spares.difference(by_party))):
            return Next(asks, again_at)
        stalled = max(finished) if len(finished) == needed - 1 else math.inf
        asleep = frozenset(party for party in spares if self._history.asleep.issuperset(self._members[party]))
        began = min(order.sent for order in asked)
        called, call_at = call_up(spares, len(failed), began, stalled, WorkerHistory(asleep=asleep), now)
        return Next(asks | {i: () for party in called for i in self._members[party]}, min(again_at, call_at))

    def learned(self, own: Collection[Asked], now: float) -> WorkerHistory:
        history = self._history
        for party, orders in self._by_party(own).items():
            history = history.with_party(
                party, self._members[party], self._schedules[party].learned(orders, now)
            )
        return history

    def share(self, worker: int) -> Range:
        party, number = self._places[worker]
        return self._schedules[party].share(number)

    def size(self, worker: int, pieces: Sequence[int]) -> float:
        party, number = self._places[worker]
        return self._schedules[party].size(number, pieces)

    def covered(self, order: Asked) -> list[int] | None:
        party, number = self._places[order.worker]
        owners = self._schedules[party].covered(replace(order, worker=number))
        return None if owners is None else [self._members[party][i] for i in owners]

    def _distrust(self, party: int) -> tuple[bool, bool]:
        history, members = self._history, self._members[party]
        known_bad = history.liars | history.asleep
        return (known_bad | history.absent).issuperset(members), known_bad.issuperset(members)

    def _by_party(self, asked: Iterable[Asked]) -> dict[int, list[Asked]]:
        """Give the orders of each party that has any, with its own numbers for workers and rounds."""
        found: dict[int, list[Asked]] = {}
        first_rounds: dict[int, int] = {}
        for order in asked:
            party, number = self._places[order.worker]
            round = order.round - first_rounds.setdefault(party, order.round)
            found.setdefault(party, []).append(replace(order, worker=number, round=round))
        return found
