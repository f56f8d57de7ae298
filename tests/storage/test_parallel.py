"""Reading many objects at once."""

from threading import Event

from kofn.storage.parallel import in_parallel


def test_closing_it_early_waits_for_no_thread():
    """The garbage collector closes it at any moment, and joining a thread then can deadlock."""
    released, ended = Event(), []

    def read(number):
        if number:
            ended.append(released.wait(20))
        return number

    found = in_parallel(read, range(2))
    assert next(found) == 0
    found.close()
    assert ended == []
    released.set()
