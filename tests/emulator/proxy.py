"""A caller's network: a TCP proxy on loopback that can fail at any byte, and mends itself."""

import contextlib
import math
import select
import socket
import struct
import threading
from urllib.parse import urlsplit

OUTAGES = ("refused", "reset", "cut", "silent")
"""The ways in which the network fails.

refused: Open connections are reset, and nothing listens for new ones.
reset: Open connections are reset, and so is each new one once it has sent something.
cut: The same, but connections end as if all had been sent.
silent: Nothing passes, and what was held up passes afterwards.
"""


class Proxy:
    """Relays the connections made to `url` to the loopback server at `target`.

    `carried` counts the bytes both ways, and `outages` those that have begun.
    """

    def __init__(self, target):
        self.carried = self.outages = 0
        self._target = "127.0.0.1", urlsplit(target).port
        self._changed = threading.Condition()
        self._outage = self._planned = self._timer = None
        self._fails_at = math.inf
        self._clients = set()
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._address = free.getsockname()
        self.url = f"http://127.0.0.1:{self._address[1]}"
        # A port that is bound by its number stays so while its socket does not listen.
        self._listener = socket.create_server(self._address)
        self._listen()

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        self.mend()
        self.fail("refused")
        self._listener.close()

    def fail(self, kind, seconds=None, *, after=0):
        """Fail once `after` more bytes have passed, for so many seconds or else until `mend`."""
        with self._changed:
            self._planned, self._fails_at = (kind, seconds), self.carried + after
            if not after:
                self._begin_outage()

    def mend(self):
        """End the outage, or call off one that has not begun."""
        with self._changed:
            if self._timer:
                self._timer.cancel()
            if self._outage == "refused":
                self._listen()
            self._outage, self._fails_at = None, math.inf
            self._changed.notify_all()

    def _begin_outage(self):
        (self._outage, seconds), self._fails_at = self._planned, math.inf
        self.outages += 1
        if self._outage == "refused":
            self._listener.shutdown(socket.SHUT_RDWR)
        if self._outage != "silent":
            for client in self._clients:  # This wakes its relay, which then hangs up.
                with contextlib.suppress(OSError):
                    client.shutdown(socket.SHUT_RD)
        if seconds is not None:
            self._timer = threading.Timer(seconds, self.mend)
            self._timer.daemon = True
            self._timer.start()

    def _listen(self):
        self._listener.listen(256)
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=self._listener.accept()[:1], daemon=True).start()

    def _relay(self, client):
        with client, contextlib.suppress(OSError), socket.create_connection(self._target) as server:
            peers, poller = (
                {client.fileno(): (client, server), server.fileno(): (server, client)},
                select.poll(),
            )
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                poller.register(end, select.POLLIN)
            # A reset loses what this buffer holds, which could otherwise be megabytes for a slow reader.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 17)
            with self._changed:
                self._clients.add(client)
            try:
                while all(self._pass_on(*peers[ready]) for ready, _ in poller.poll()):
                    pass
            finally:
                with self._changed:
                    self._clients.discard(client)
                    if self._outage in ("refused", "reset"):
                        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def _pass_on(self, source, sink):
        """Relay what has come, up to the byte at which an outage begins. False ends the connection."""
        with self._changed:
            self._changed.wait_for(lambda: self._outage != "silent")
            data = source.recv(min(1 << 16, self._fails_at - self.carried))
            if self._outage or not data:
                return False
            self.carried += len(data)
            if self.carried == self._fails_at:
                self._begin_outage()
        sink.sendall(data)
        return True
