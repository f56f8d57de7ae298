"""A summed product whose sums the decoder never reads: workers add them up, and only the total is checked.

A total that fails its check does not tell who lied. The product is then made again in the usual way.
"""

import numpy as np

from kofn._types import Array
from kofn.pipeline.decode.answers import Answer
from kofn.pipeline.decode.vote import Voter
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.messages import StoredSum
from kofn.pipeline.model.pieces import PieceMap
from kofn.storage import keys


class WrongSum(Exception):
    """Raised when the workers' sums could not be added up, or their total has failed its check."""


class UnreadAnswer(Answer):
    """A worker's word that its sums lie in the store. Their projections count as 0."""

    def project_on(self, vector: Array) -> None:
        return

    def _first_looks(self, numbers: list[int]) -> list[Array]:
        return [np.zeros((len(self.assignment.nodes), self._job.target.shape[1])) for _ in numbers]


class TrustingVoter(Voter):
    """Chooses any sums that have each piece once, and checks their total afterwards."""

    def checked(self, total: Array) -> Array:
        """Give ``total`` back if it passes Freivalds's check. A Gram matrix is left to its own check."""
        view = self._view
        if not np.isfinite(total).all():
            raise WrongSum("the total is not finite")
        with np.errstate(all="ignore"):
            if not (
                view.challenge
                or super()._passes([view.arithmetic.inner(view.freivalds_vector(0), total[None])])
            ):
                raise WrongSum("the total failed the check")
        return total

    def _passes(self, projected: list[Array]) -> bool:
        return True


def stored_sum(job: Job, pieces: PieceMap, answer: Answer, number: int) -> StoredSum:
    """Say where one of an answer's sums lies."""
    node = answer.assignment.nodes[number]
    key, reach = (
        keys.answer(keys.shared_sums(job.id, number), answer.worker, answer.round),
        pieces.reach(node),
    )
    return StoredSum(key, node, (int(reach.start), int(reach.stop)))
