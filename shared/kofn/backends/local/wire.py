"""What passes through a local worker's socket: a length, so many bytes, and perhaps one descriptor.

A worker first sends its process id. An empty message calls it off, or says that it has no result.
"""

import os
import socket
import struct
from array import array

_LENGTH = struct.Struct("I")
_LONGEST = 1 << 24
_ROOM = socket.CMSG_LEN(array("i").itemsize)


def send(connection: socket.socket, message: bytes, descriptor: int | None = None) -> None:
    framed = _LENGTH.pack(len(message)) + message
    sent = 0 if descriptor is None else socket.send_fds(connection, [framed], [descriptor])
    if sent < len(framed):
        connection.sendall(framed[sent:])


def receive(connection: socket.socket) -> tuple[bytes, int | None]:
    """A message and its descriptor, which the receiver must close. Raises ``EOFError``."""
    head, attached, _, _ = connection.recvmsg(_LENGTH.size, _ROOM)
    descriptor = array("i", attached[0][2])[0] if attached and attached[0][2] else None
    try:
        (length,) = _LENGTH.unpack(head + _exactly(connection, _LENGTH.size - len(head)))
        if length > _LONGEST:
            raise EOFError
        message = _exactly(connection, length)
    except BaseException:
        if descriptor is not None:
            os.close(descriptor)
        raise
    return message, descriptor


def _exactly(connection: socket.socket, length: int) -> bytes:
    """Receive so many bytes. A signal cuts a read short, even with ``MSG_WAITALL``."""
    content = b""
    while len(content) < length:
        if not (part := connection.recv(length - len(content), socket.MSG_WAITALL)):
            raise EOFError
        content += part
    return content


def limit_waiting(connection: socket.socket, seconds: int) -> None:
    """A peer that stops in the middle of a message, or stops reading, must not hold this end for ever."""
    for limit in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
        connection.setsockopt(socket.SOL_SOCKET, limit, struct.pack("ll", seconds, 0))
