"""The loopback server, and the bridge from its requests to moto."""

import contextlib
import io
import socket
import socketserver
import sys
import threading
import traceback
from urllib.parse import unquote

from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app

from tests.emulator.wire import Connection, Response, refusal

# The headers that can change S3's answer to a read.
READ_HEADERS = ("if-", "range", "x-amz-checksum-mode")
REMEMBERED_BYTES = 1 << 16


class Server(socketserver.ThreadingTCPServer):
    """Answers each request with `respond(request)`, on a thread for each connection."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 256

    def __init__(self, port, respond):
        self._respond = respond
        self._sockets = set()
        super().__init__(("127.0.0.1", port), socketserver.BaseRequestHandler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def finish_request(self, sock, address):
        self._sockets.add(sock)
        with contextlib.closing(Connection(sock)) as connection, contextlib.suppress(OSError):
            while True:
                request = connection.receive()
                connection.send(self._answer(request), head_only=request.method == "HEAD")
        self._sockets.discard(sock)

    def close(self):
        self.shutdown()
        self.server_close()
        for sock in self._sockets.copy():
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)

    def _answer(self, request):
        try:
            return self._respond(request)
        except Exception as error:
            traceback.print_exc()
            return refusal(request, 500, "InternalError", repr(error))


class Moto:
    """moto's WSGI application as a function from request to response."""

    def __init__(self):
        self._app = DomainDispatcherApplication(create_backend_app)
        self._locks = {service: threading.Lock() for service in ("s3", "sqs", "autoscaling")}
        self._reads = {}

    def __call__(self, request):
        # moto checks a condition and writes in two steps, and closes a replaced object under its reader.
        # It would also give one message to two readers, and launch two instances for two wake-up calls.
        with self._locks.get(request.service, contextlib.nullcontext()):
            return self._ask_s3(request) if request.service == "s3" else self._ask(request)

    def _ask_s3(self, request):
        """Answer a repeated read of a small or missing object from memory. Most requests are such."""
        is_object = bool(request.path[1:].partition("/")[2])
        if request.method not in ("GET", "HEAD"):
            if is_object:
                self._reads.pop(request.path, None)
            else:
                self._reads.clear()
        elif is_object:
            known = self._reads.setdefault(request.path, {})
            headers = [header for header in request.headers.items() if header[0].startswith(READ_HEADERS)]
            read = request.method, request.target, *headers
            response = known.get(read) or self._ask(request)
            if len(response.body) <= REMEMBERED_BYTES:
                known[read] = response
            return response
        return self._ask(request)

    def _ask(self, request):
        response = Response(500)

        def start_response(status, headers, exc_info=None):
            response.status, response.headers = int(status.split()[0]), dict(headers)

        with contextlib.closing(self._app(_environ(request), start_response)) as chunks:
            response.body = b"".join(chunks)
        return response


def _environ(request):
    path, _, query = request.target.partition("?")
    host, _, port = request.headers.get("host", "127.0.0.1").partition(":")
    environ = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in request.headers.items()}
    environ.pop("HTTP_CONTENT_LENGTH", None)
    if "HTTP_CONTENT_TYPE" in environ:
        environ["CONTENT_TYPE"] = environ.pop("HTTP_CONTENT_TYPE")
    return environ | {
        "REQUEST_METHOD": request.method,
        "SCRIPT_NAME": "",
        "PATH_INFO": unquote(path, "latin-1"),
        "QUERY_STRING": query,
        "RAW_URI": request.target,
        "REQUEST_URI": request.target,
        "CONTENT_LENGTH": str(len(request.body)),
        "SERVER_NAME": host,
        "SERVER_PORT": port or "80",
        "SERVER_PROTOCOL": "HTTP/1.1",
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "http",
        "wsgi.input": io.BytesIO(request.body),
        "wsgi.errors": sys.stderr,
    }
