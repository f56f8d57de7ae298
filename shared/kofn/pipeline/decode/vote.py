"""Freivalds's check for the hedged scheme, which names a liar by having other workers repeat its pieces.

The projections of all pieces must add up to one number that the decoder knows. While they do not, each piece
is asked for again from another worker, and from a third where two disagree. The answers with the most votes
are tried first, and the check has the last word. Check vectors for single pieces, which would localise a
fault at once, would weigh as much as the matrix.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import Array
from kofn.coding.ranges import Range, halves, root
from kofn.pipeline.decode.answers import Answer, WrongResult
from kofn.pipeline.decode.decoder import Doubt, Judge
from kofn.pipeline.decode.piece_view import PieceView
from kofn.pipeline.model.job import Job

_WRONG_BEYOND = 3  # Times the tolerance, from what has passed the check.


class Vote(Struct, frozen=True):
    """What one answer says of one node: a piece, or in a summed product a subtree."""

    answer: Answer
    number: int
    """Its place among the answer's nodes."""
    support: int = 1
    """The workers that have said the same, with its own."""

    @property
    def projected(self) -> Array:
        return np.asarray(self.answer.projected[self.number])


Choice = dict[Range, Vote]
"""Nodes that have each piece exactly once."""


class Voter(Judge):
    """Judges the answers of a hedged job, or of one ``party`` in it. ``Judge`` describes each method."""

    def __init__(self, view: PieceView, job: Job, party: int | None = None) -> None:
        self.chosen: Mapping[Answer, Sequence[int]] | None = None
        """What y is made from, once that has passed the check: answers, and places among their nodes."""
        self._view = view
        self._job = job
        self._pieces = view.pieces
        self._wanted = view.pieces.wanted
        self._reviewed: list[Answer] | None = None
        self._residual = 0.0
        self._target, self._everybody = job.target, frozenset(range(view.code.workers))
        self._most_liars = view.code.stragglers
        if party is not None and view.code.parties:
            self._target, self._everybody = job.target[[party]], frozenset(view.code.parties.members[party])
            self._most_liars = len(self._everybody) - 1
        self._challenged: set[Answer] = set()

    def review(self, answers: list[Answer]) -> list[int]:
        if answers == self._reviewed:
            return []
        self._reviewed, self.chosen, self.doubts = list(answers), None, ()
        tasks = [answer.assignment.tasks for answer in answers]
        if sum(map(len, tasks)) < len(self._wanted) or self._wanted.difference(*tasks):
            return []
        if self._view.challenge and not self._challenged.issuperset(answers):
            try:
                self._challenge(answers, *self._view.challenge())
            except WrongResult as wrong:
                return [wrong.worker]
        with np.errstate(all="ignore"):
            is_forced = sum(map(len, tasks)) == len(self._wanted)  # Nothing has come twice.
            if is_forced and self._passes([answer.projected for answer in answers]):
                self.chosen = {answer: range(len(answer.projected)) for answer in answers}
                for answer in answers:
                    answer.sound = True
                return []
            votes: dict[Range, list[Vote]] = {}
            for answer in answers:
                for number, node in enumerate(answer.assignment.nodes):
                    votes.setdefault(node, []).append(Vote(answer, number))
            liars = self._job.history.liars
            choice = self._best(votes, lambda vote: vote.answer.worker in liars)
            if self._holds(choice):
                return self._accept(choice, answers, votes)
            votes = {node: self._with_support(own) for node, own in votes.items()}
            for other in self._alternatives(votes):
                if self._holds(other):
                    return self._accept(other, answers, votes)
            self.doubts = self._doubts(votes)
        return []

    def suffice(self, sound: Sequence[Answer]) -> bool:
        return self.chosen is not None

    def what_came(self, answers: Sequence[Answer]) -> str:
        have = self._wanted.intersection(piece for answer in answers for piece in answer.assignment.tasks)
        but = ", but failed the check," if self.doubts else ""
        return f"{len(have)} of the {len(self._wanted)} pieces came{but}"

    def residuals(self, projected: list[Array]) -> tuple[float, float]:
        return self._residual, self._residual / len(self._pieces.parts) ** 0.5

    def _challenge(self, answers: list[Answer], w: Array, expected: float) -> None:
        """Judge a Gram matrix C by wᵀCw.

        Working that out has shown w to the workers. So w is drawn once the answers are in, and again after
        any later answer, whose worker could have hidden a lie from it.
        """
        vector = self._view.quadratic(w)
        for answer in answers:
            answer.project_on(vector)
        self._target, self._challenged = self._view.in_check_units(np.array([[expected]])), set(answers)

    def _best(self, votes: dict[Range, list[Vote]], cost: Callable[[Vote], float]) -> Choice:
        """The choice that costs least. Two subtrees are nested or apart, so there always is a choice."""

        def under(node: Range) -> tuple[float, Choice]:
            options = [((node[1] - node[0]) * cost(vote), {node: vote}) for vote in votes.get(node, ())]
            if self._wanted.isdisjoint(range(*node)):
                return 0.0, {}
            if node[1] - node[0] > 1:
                (left_cost, left), (right_cost, right) = map(under, halves(node))
                options.append((left_cost + right_cost, left | right))
            return min(options, key=lambda option: option[0], default=(np.inf, {}))

        if all(stop - start == 1 for start, stop in votes):
            return {node: min(own, key=cost) if len(own) > 1 else own[0] for node, own in votes.items()}
        return under(root(len(self._pieces.parts)))[1]

    def _alternatives(self, votes: dict[Range, list[Vote]]) -> Iterator[Choice]:
        """The majority; and for each contradicted worker, the majority without it and with it first."""
        yield self._best(votes, lambda vote: 1 / vote.support)
        disputed = (own for own in votes.values() if any(vote.support < len(own) for vote in own))
        suspects = {vote.answer.worker for own in disputed for vote in own}
        if len({stop - start for start, stop in votes}) > 1:  # Subtrees may also contradict their parts.
            suspects = {vote.answer.worker for own in votes.values() for vote in own}
        for i in sorted(suspects):
            yield self._best(votes, lambda vote, i=i: (vote.answer.worker == i) + 1 / vote.support)  # type: ignore[misc]
            yield self._best(votes, lambda vote, i=i: (vote.answer.worker != i) + 1 / vote.support)  # type: ignore[misc]

    def _doubts(self, votes: dict[Range, list[Vote]]) -> list[Doubt]:
        """The nodes with the least support, and first those of known liars. No more than s + 1 need agree."""
        liars = self._job.history.liars
        choice = self._best(votes, lambda vote: 1 / vote.support + (vote.answer.worker in liars) / 8)
        enough = max(1, self._most_liars)
        heard = {node: frozenset(vote.answer.worker for vote in own) for node, own in votes.items()}
        # Where liars are the majority, they may agree on one node while all have been heard on a weaker one.
        answering = frozenset[int]().union(*heard.values())
        unsettled = [node for node in choice if heard[node] != answering and choice[node].support <= enough]
        least = min((choice[node].support for node in unsettled or choice), default=0)
        weakest = [node for node in unsettled or choice if choice[node].support == least]
        suspect = [node for node in weakest if choice[node].answer.worker in liars and len(votes[node]) == 1]
        if least > enough:
            return [Doubt(weakest[0], self._everybody)]
        return [Doubt(node, heard[node]) for node in suspect or weakest]

    def _with_support(self, votes: list[Vote]) -> list[Vote]:
        def support(vote: Vote) -> int:
            near = (v for v in votes if self._gap(vote.projected, v.projected) <= self._view.tolerance)
            return max(1, len({other.answer.worker for other in near}))

        return votes if len(votes) == 1 else [replace(vote, support=support(vote)) for vote in votes]

    def _accept(self, choice: Choice, answers: list[Answer], votes: dict[Range, list[Vote]]) -> list[int]:
        """Take ``choice``, and give the workers that contradict it."""
        compared: list[tuple[Vote, Array]] = []  # With what it should have said.
        for node, own in votes.items():
            if taken := choice.get(node):
                compared += [(vote, taken.projected) for vote in own if vote is not taken]
            elif inside := [v.projected for (a, b), v in choice.items() if node[0] <= a < b <= node[1]]:
                right = self._view.arithmetic.total(np.array(inside))[0]
                compared += [(vote, right) for vote in own]
        wrong = set()
        if compared:
            said, rights = np.array([(vote.projected, right) for vote, right in compared]).swapaxes(0, 1)
            agree = self._gaps(said, rights).max(axis=1) <= _WRONG_BEYOND * self._view.tolerance
            wrong = {compared[i][0].answer.worker for i in np.flatnonzero(~agree)}
        for answer in answers:
            answer.sound = answer.worker not in wrong
        self.chosen = _by_answer(choice)
        return sorted(wrong)

    def _holds(self, choice: Choice) -> bool:
        return self._passes([answer.projected[numbers] for answer, numbers in _by_answer(choice).items()])

    def _passes(self, projected: list[Array]) -> bool:
        rows = np.concatenate(projected) if projected else self._target[:0]
        self._residual = self._gap(self._view.arithmetic.total(rows), self._target)
        return self._residual <= self._view.tolerance

    def _gap(self, left: Array, right: Array) -> float:
        return float(self._gaps(left, right).max())

    def _gaps(self, left: Array, right: Array) -> Array:
        return np.asarray(self._view.arithmetic.distance(left, right) / self._job.peaks)


def _by_answer(choice: Choice) -> dict[Answer, list[int]]:
    found: dict[Answer, list[int]] = {}
    for vote in choice.values():
        found.setdefault(vote.answer, []).append(vote.number)
    return found
