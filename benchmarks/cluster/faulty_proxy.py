"""An HTTP server that hands requests on to one server on loopback, and spoils those that a rule picks."""

import contextlib
import http.client
import http.server
import threading
import urllib.parse
from collections.abc import Callable, Iterator
from email.message import Message
from typing import NamedTuple

DROP = "connection closed before the request was carried out"
LOSE = "connection closed after the request was carried out"
CUT = "answer cut off halfway"


class Request(NamedTuple):
    sender: str  # its IP address
    method: str
    path: str  # the whole URL, if the client takes this server for its proxy
    headers: Message
    body: bytes


class Answer(NamedTuple):
    status: int
    body: bytes = b""


Rule = Callable[[Request], Answer | str | None]  # a string is DROP, LOSE or CUT


def s3_error(status: int, code: str, message: str) -> Answer:
    return Answer(status, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode())


def failed_bulk_delete(code: str, message: str) -> Answer:
    """S3 reports the keys that it did not delete in an answer with status 200."""
    failure = f"<Error><Key>key</Key><Code>{code}</Code><Message>{message}</Message></Error>"
    return Answer(200, f"<DeleteResult>{failure}</DeleteResult>".encode())


def is_bulk_delete(request: Request) -> bool:
    return request.method == "POST" and "?delete" in request.path


class FaultyProxy(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, host: str, target_port: int) -> None:
        super().__init__((host, 0), _Handler)
        self.target_port = target_port
        self.url = f"http://{host}:{self.server_port}"
        self.rule: Rule = lambda _: None

    def handle_error(self, *_) -> None:
        """Clients hang up, and are killed, on purpose."""


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: FaultyProxy

    def do_GET(self) -> None:
        length = int(self.headers["Content-Length"] or 0)
        request = Request(self.client_address[0], self.command, self.path, self.headers, self.rfile.read(length))
        fault = DROP if len(request.body) < length else self.server.rule(request)
        if isinstance(fault, Answer):
            return self._send(fault.status, [("Content-Length", str(len(fault.body)))], fault.body)
        if fault:
            self.close_connection = True
        if fault == DROP:
            return
        status, headers, body = self._hand_on(request)
        if fault != LOSE:
            self._send(status, headers, body[: len(body) // 2] if fault == CUT else body)

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET

    def _hand_on(self, request: Request) -> tuple[int, list[tuple[str, str]], bytes]:
        path = urllib.parse.urlsplit(request.path)._replace(scheme="", netloc="").geturl()
        headers = {name: value for name, value in request.headers.items() if name not in ("Host", "Expect")}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.server.target_port)) as connection:
            connection.request(request.method, path, request.body, headers)
            reply = connection.getresponse()
            return reply.status, [each for each in reply.getheaders() if each[0] != "Connection"], reply.read()

    def _send(self, status: int, headers: list[tuple[str, str]], body: bytes) -> None:
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *_) -> None:
        pass


@contextlib.contextmanager
def faulty_proxy(target_port: int, host: str = "127.0.0.1") -> Iterator[FaultyProxy]:
    with FaultyProxy(host, target_port) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
