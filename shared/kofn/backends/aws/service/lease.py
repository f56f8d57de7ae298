"""The right to decode a job, which one decoder holds at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients
from kofn.errors import KofnError
from kofn.storage import keys

_LASTS = 6  # Seconds, unless it is renewed.
_MOST_DOUBLINGS = 3
_MOST_DEATHS = 3
_TRIES = 3  # A write may race with a renewal, and one whose response was lost seems to have failed.


class Lease:
    """An object that one decoder keeps rewriting, and that another may take once it is old by S3's clock.

    It names its holder, the time of writing (0 once it is given up), how often it has expired, and the
    holders who have let it expire since it was last given up, each with the time of its last write. Each
    write is conditional on the one before.

    The lease only saves work: if a holder stalls and another takes over, the first outcome still stands. A
    slow bucket can make a living holder miss a renewal. So the lease lasts twice as long after each expiry,
    and a holder that finds it has been taken over leaves a sign of life.
    """

    def __init__(self, clients: Clients, store: Bucket, job: str) -> None:
        self._clock = clients.clock
        self._store = store
        self._key = keys.run(job, "claim")
        self._name = clients.entropy.token(8)
        self._expiries = 0
        self._suspects: list[str] = []

    def take(self) -> bool:
        """Take the lease, unless another decoder has written it lately."""
        for _ in range(_TRIES):
            found, tag, age = self._store.get_tagged(self._key)
            holder, written, expiries, *self._suspects = (found or b"nobody 0 0").decode().split()
            self._expiries = int(expiries)
            if float(written) and holder != self._name:
                if age <= _LASTS * 2 ** min(self._expiries, _MOST_DOUBLINGS):
                    return False
                self._expiries += 1
                self._suspects.append(f"{holder}@{self._store.time() - age:.0f}")
            if self._write(tag, keep=True):
                return True
        return False

    def holders_keep_dying(self, lifetime: float) -> bool:
        """Tell whether three earlier holders have let the lease expire, and have surely died.

        A silent holder may only be frozen, until the ``lifetime`` of its function has passed too.
        """
        last_writes = dict(suspect.split("@") for suspect in self._suspects)
        ended = {name for name, when in last_writes.items() if self._store.time() > float(when) + lifetime}
        if len(ended) < _MOST_DEATHS:
            return False
        return len(ended.difference(self._store.files(f"{self._key}-alive/"))) >= _MOST_DEATHS

    def give_up(self) -> None:
        self._rewrite(keep=False)

    @contextmanager
    def renewed(self) -> Iterator[None]:
        """Keep the lease for as long as the ``with`` block takes, and give it up if that raises."""
        over = Event()

        def renew() -> None:
            while not self._clock.wait(over, _LASTS / 3) and self._rewrite(keep=True):
                pass

        self._clock.start(renew, "kofn-claim")
        try:
            yield
        except BaseException:
            self.give_up()
            raise
        finally:
            over.set()

    def _rewrite(self, *, keep: bool) -> bool:
        """Renew the lease or give it up. False means that this decoder no longer had it."""
        with suppress(KofnError):  # The lease may then expire.
            for _ in range(_TRIES):
                found, tag, _age = self._store.get_tagged(self._key)
                holder, written, _expiries, *suspects = (found or b"nobody 0 0").decode().split()
                if any(suspect.startswith(self._name) for suspect in suspects):
                    self._store.put(f"{self._key}-alive/{self._name}", [])
                if holder != self._name or not float(written):
                    return False
                if self._write(tag, keep=keep):
                    break
        return True

    def _write(self, tag: str | None, *, keep: bool) -> bool:
        # Nobody compares the time with a clock. It gives each renewal an ETag of its own.
        written, suspects = (self._clock.time(), self._suspects) if keep else (0, [])
        content = " ".join([self._name, str(written), str(self._expiries), *suspects])
        return self._store.put_if(self._key, content.encode(), tag)
