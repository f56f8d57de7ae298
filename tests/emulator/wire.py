"""Just enough HTTP/1.1 to keep connections alive, which moto's own server does not."""

import json
import re
import select
import socket
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from email.utils import formatdate
from http import HTTPStatus
from urllib.parse import parse_qs, parse_qsl, unquote
from xml.sax.saxutils import escape

SCOPE = re.compile(r"Credential=([^/]*)/[^/]*/[^/]*/([^/]*)/")
XML_SERVICES = ("s3", "autoscaling", "cloudformation", "sts")


@dataclass
class Request:
    method: str
    target: str
    headers: dict[str, str]  # names in lower case
    body: bytes
    abandoned: Callable[[], bool] = lambda: False  # whether the client has hung up

    @property
    def path(self):
        return unquote(self.target.partition("?")[0])

    @property
    def query(self):
        return parse_qs(self.target.partition("?")[2], keep_blank_values=True)

    @property
    def access_key(self):
        return self._scope()[0]

    @property
    def link(self):
        """The sandbox that sent it, if one did. Each has a session token of its own."""
        return self.headers.get("x-amz-security-token")

    @property
    def service(self):
        """The signing name: "s3", "lambda", "states" and so on. Unsigned requests are S3's."""
        return self._scope()[1]

    @property
    def action(self):
        """The API call, for the services that name it in a header or in a form."""
        return self.headers.get("x-amz-target", "").rpartition(".")[2] or self.form.get("Action", "")

    @property
    def form(self):
        if not self.headers.get("content-type", "").startswith("application/x-www-form-urlencoded"):
            return {}
        return dict(parse_qsl(self.body.decode(errors="replace")))

    def _scope(self):
        match = SCOPE.search(self.headers.get("authorization", ""))
        return match.groups() if match else ("", "s3")


@dataclass
class Response:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


def refusal(request, status, code, message):
    """An AWS error, in the format of the service that `request` is for."""
    if request.service in XML_SERVICES:
        body = f"<Error><Code>{code}</Code><Message>{escape(message)}</Message></Error>"
        if request.service != "s3":
            body = f"<ErrorResponse>{body}<RequestId>{uuid.uuid4()}</RequestId></ErrorResponse>"
        return Response(status, body.encode(), {"Content-Type": "application/xml"})
    body = json.dumps({"__type": code, "message": message})
    headers = {
        "Content-Type": "application/json",
        "x-amzn-ErrorType": code,
        "x-amzn-RequestId": str(uuid.uuid4()),
    }
    return Response(status, body.encode(), headers)


class Connection:
    """The server's end of a connection."""

    def __init__(self, sock):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self._reader = sock.makefile("rb")

    def receive(self):
        """The next request. Raises ConnectionError when the client has gone."""
        method, target, _ = self._line().split(" ")
        headers = {}
        while line := self._line():
            name, _, value = line.partition(":")
            headers[name.lower()] = value.strip()
        if headers.pop("expect", "").lower() == "100-continue":
            self.socket.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        if headers.pop("transfer-encoding", "") == "chunked":
            body = b"".join(self._chunks())
        else:
            body = self._read(int(headers.get("content-length", 0)))
        return Request(method, target, headers, body, self._hung_up)

    def send(self, response, *, head_only=False):
        headers = {
            name: value for name, value in response.headers.items() if name.lower() != "content-length"
        }
        headers["Date"] = formatdate(usegmt=True)
        length = len(response.body)
        if head_only:
            length = next(
                (v for name, v in response.headers.items() if name.lower() == "content-length"), length
            )
        lines = [
            f"HTTP/1.1 {response.status} {HTTPStatus(response.status).phrase}",
            *(f"{name}: {value}" for name, value in headers.items()),
            f"Content-Length: {length}\r\n\r\n",
        ]
        self.socket.sendall("\r\n".join(lines).encode("latin-1") + (b"" if head_only else response.body))

    def close(self):
        self._reader.close()
        self.socket.close()

    def _hung_up(self):
        """A client that awaits a response sends nothing, so anything to read is the end of the stream."""
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        return bool(poller.poll(0))

    def _chunks(self):
        while size := int(self._line().partition(";")[0], 16):
            yield self._read(size)
            self._line()
        while self._line():
            pass

    def _line(self):
        line = self._reader.readline()
        if not line.endswith(b"\n"):
            raise ConnectionResetError("the client has gone")
        return line.decode("latin-1").rstrip("\r\n")

    def _read(self, size):
        data = self._reader.read(size)
        if len(data) < size:
            raise ConnectionResetError("the client left in the middle of a request")
        return data
