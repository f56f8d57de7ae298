"""The right to decode a job, which one decoder holds at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients
from kofn.errors import KofnError
from kofn.storage import keys

_LASTS = 6.0  # Seconds, unless it is renewed.


class Lease:
    """An object that names its holder, when it expires, and how many holders have let it expire.

    Each write is conditional on the one before. The lease only saves work: if a holder stalls and another
    takes over, the first outcome still stands. A slow bucket can make a living holder miss a renewal, so the
    lease lasts twice as long after each expiry.
    """

    def __init__(self, clients: Clients, store: Bucket, job: str) -> None:
        self._clock = clients.clock
        self._store = store
        self._key = keys.run(job, "claim")
        self._holder = clients.entropy.token(8)
        self.deaths = 0

    def take(self) -> bool:
        """False means that a living decoder has it."""
        return self._hold_for(_LASTS)

    def give_up(self) -> None:
        with suppress(KofnError):  # It then expires.
            self._hold_for(0.0)

    @contextmanager
    def renewed(self) -> Iterator[None]:
        """Keep it for as long as the ``with`` block takes, and give it up if that raises."""
        over, stopped = Event(), Event()

        def renew() -> None:
            while not self._clock.wait(over, _LASTS / 3):
                with suppress(KofnError):
                    self.take()
            stopped.set()

        self._clock.start(renew, "kofn-claim")
        try:
            try:
                yield
            finally:
                over.set()
                self._clock.wait(stopped, _LASTS)
        except BaseException:
            self.give_up()
            raise

    def _hold_for(self, seconds: float) -> bool:
        found, tag = self._store.get_tagged(self._key)
        holder, held_until, deaths = (found or b"nobody 0 0").decode().split()
        is_anothers = holder != self._holder and float(held_until) > 0
        if is_anothers and float(held_until) > self._clock.time():
            return False
        self.deaths = int(deaths) + is_anothers
        expiry = self._clock.time() + seconds * 2**self.deaths if seconds else 0.0
        return self._store.put_if(self._key, f"{self._holder} {expiry} {self.deaths}".encode(), tag)
