import pytest

from tests.stack.driving import upload
from tests.support import problem


@pytest.fixture(scope="session")
def small(emulator, stack):
    """A and x, and the input that multiplies them on six Lambda workers, where A is already stored."""
    A, x = problem()
    stack.encode(A, 6, 2, name="small")
    return A, x, upload(emulator, A, x) | {"matrix": "@small"}
