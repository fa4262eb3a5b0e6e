"""Serves a watcher's page on loopback, and the figures that the page asks for."""

import json
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Final
from urllib.parse import urlsplit

from harmonia.errors import HarmoniaError
from harmonia.lab.watch.watcher import Watcher, render

SHOWN_SECONDS: Final = 60.0
_OUR_NAMES: Final = ("127.0.0.1", "localhost", "::1")
"""Under any other, a foreign page that has pointed its own name at loopback is asking."""


def listen(watcher: Watcher, port: int) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            if urlsplit(f"//{self.headers['Host']}").hostname not in _OUR_NAMES:
                self.send_error(HTTPStatus.FORBIDDEN, "Use 127.0.0.1 or localhost")
            elif self.path == "/":
                self._answer("text/html", render("Harmonia", watcher.seen(SHOWN_SECONDS)))
            elif self.path == "/seen.json":
                self._answer("application/json", json.dumps(watcher.seen(SHOWN_SECONDS)))
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

        def _answer(self, kind: str, text: str) -> None:
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, format: str, *arguments: object) -> None:
            """The page asks twice a second."""

    try:
        return ThreadingHTTPServer(("127.0.0.1", port), Handler)
    except OSError as error:
        raise HarmoniaError(
            f"cannot listen on 127.0.0.1:{port}: {error.strerror}; choose another --port"
        ) from error
