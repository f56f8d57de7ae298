"""The few bytes that pass through a local worker's socket. Each message may carry one descriptor."""

import os
import socket
import struct
from array import array

ORDER = struct.Struct("4Q")
"""The length of the order that follows, the number of the board that comes with it, and the brief's range."""
CALL_OFF = ORDER.pack(0, 0, 0, 0)
REPLY = struct.Struct("2Q")
"""The result's range in the tray that comes with it."""
NO_RESULT = REPLY.pack(0, 0)

_ROOM = socket.CMSG_LEN(array("i").itemsize)


def send(connection: socket.socket, message: bytes, descriptor: int) -> None:
    socket.send_fds(connection, [message], [descriptor])


def receive(connection: socket.socket, form: struct.Struct) -> tuple[tuple[int, ...], int | None]:
    """A message's fields, and its descriptor, which the receiver must close. Raises ``EOFError``."""
    message, attached, _, _ = connection.recvmsg(form.size, _ROOM)
    descriptor = array("i", attached[0][2])[0] if attached and attached[0][2] else None
    if len(message) == form.size:
        return form.unpack(message), descriptor
    if descriptor is not None:
        os.close(descriptor)
    raise EOFError
