"""Serves the live page from threads of its own. It answers GET alone, and reads no file for one."""

import socket
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from ipaddress import ip_address
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import unquote

from flock_slam.model.errors import SettingsError
from flock_slam.report.board import Board
from flock_slam.report.live_page import live_page

_MOST_CONNECTIONS = 64  # each has a thread
_IDLE_S = 10.0  # after which a connection is closed: a phone may just have gone out of range


class WebServer(ThreadingTCPServer):
    """Listens from its making to `close`. Port 0 takes any that is free; `url` tells which."""

    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, host: str, port: int, board: Board) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise SettingsError(
                f"cannot serve the live page on {host}:{port}: {error.strerror}; give --web "
                "another port, or an address of this machine"
            ) from None
        self.board, self.page = board, live_page().encode()
        bound = ip_address(str(self.server_address[0]))
        self.is_local = bound.is_loopback
        shown = socket.gethostname() if bound.is_unspecified else host
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{self.server_address[1]}/"
        self._open: set[Any] = set()
        threading.Thread(target=self.serve_forever, name="web", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        for connection in list(self._open):
            self.shutdown_request(connection)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= _MOST_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], OSError):  # which is a browser that has gone
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", _IDLE_S, True
    wbufsize = -1  # headers and a small body leave in one packet

    def do_GET(self) -> None:
        if self.server.is_local and not _names_this_machine(self.headers.get("Host", "")):
            # Or any web site could read the map, by pointing a name of its own at loopback.
            return self.send_error(HTTPStatus.FORBIDDEN, "Open this page as localhost")
        board, path = self.server.board, self.path.partition("?")[0]
        if path == "/":
            self._send(self.server.page, "text/html; charset=utf-8")
        elif path == "/team.json":
            self._send(board.team_json(), "application/json")
        elif path == "/map.json":
            self._send(board.map_json(), "application/json")
        elif jpeg := board.jpeg(unquote(path).removeprefix("/view/").removesuffix(".jpg")):
            self._send(jpeg, "image/jpeg")
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, body: bytes, kind: str) -> None:
        self.send_response_only(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


def _names_this_machine(host: str) -> bool:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        return ip_address(name).is_loopback
    except ValueError:
        return name.lower() in ("localhost", socket.gethostname().lower())
