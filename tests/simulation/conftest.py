import pytest

from tests.simulation.cloud import Cloud
from tests.support import error, problem


class Small:
    """A stack that holds the matrix "@small", for six workers of which two may straggle."""

    A, x = problem()

    def __init__(self, cloud, **settings):
        self.stack = cloud.cluster()
        self.M = self.stack.encode(self.A, **{"workers": 6, "stragglers": 2, "name": "small"} | settings)

    def execute(self, **faults):
        """Multiply by an execution, check the product, and give the run."""
        return self._checked(self.stack.multiply("@small", self.x, **faults))

    def directly(self, **faults):
        """Multiply by calling the workers, check the product, and give the run."""
        return self._checked(self.M.multiply(self.x, **faults))

    def _checked(self, run):
        assert error(run.y, self.A, self.x) < 1e-9
        return run


@pytest.fixture
def cloud():
    with Cloud() as running:
        yield running


@pytest.fixture
def small(cloud):
    return Small(cloud)


@pytest.fixture
def hedged(cloud):
    return Small(cloud, workers=5, scheme="hedged")
