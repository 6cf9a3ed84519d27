"""Bokeh's server on a thread of its own, which answers only its user.

It listens on loopback, which other users of the machine can reach too. So every path begins with a secret token: the
page, its scripts and its websocket alike. A cookie would not do, since browsers send it to every port of a host. The
Host and Origin headers must also name this server, which shuts out other web pages and rebound DNS names.
"""

import asyncio
import errno
import logging
import secrets
import socket
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from http import HTTPStatus
from typing import Any, cast

from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.http1connection import HTTP1Connection
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.iostream import IOStream
from tornado.netutil import bind_sockets
from tornado.web import RequestHandler

from ecoexplore.errors import InputValueError

LOOPBACK = "127.0.0.1"
TOKEN_BYTES = 24  # 192 random bits cannot be guessed
MAX_MESSAGE_BYTES = 2**20  # a page sends only the values of its controls, which take a few hundred bytes
# The sessions get so many spells of so many seconds to notice that their websockets have closed. One is usually enough.
CLOSING_SPELLS = 200
CLOSING_SPELL = 0.01

_logger = logging.getLogger(__name__)


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(HTTPStatus.FORBIDDEN)
        self.set_header("Content-Type", "text/plain")
        self.finish("Open the whole address that ecoexplore printed, with its token.\n")


class _GuardedApplication(BokehTornado):
    """Bokeh's application, behind the checks of the token, the host and the origin."""

    def __init__(self, fill: Callable[[Document], None], token: str, port: int) -> None:
        self.streams: weakref.WeakSet[IOStream] = weakref.WeakSet()  # of the requests that were let in
        self._own_token = token.encode()
        self._own_hosts = [f"{name}:{port}" for name in (LOOPBACK, "localhost")]
        super().__init__(
            fill,
            prefix=token,
            extra_websocket_origins=self._own_hosts,
            websocket_max_message_size_bytes=MAX_MESSAGE_BYTES,
        )

    def find_handler(self, request: HTTPServerRequest, **keywords: Any) -> Any:
        """Route a request. Tornado calls this for every one, before any handler exists."""
        token = request.path.removeprefix("/").partition("/")[0]
        origins = [None, *(f"http://{host}" for host in self._own_hosts)]  # opening a page sends no origin
        is_own = request.headers.get("Host") in self._own_hosts and request.headers.get("Origin") in origins
        if is_own and secrets.compare_digest(token.encode(), self._own_token):
            self.streams.add(cast(HTTP1Connection, request.connection).stream)
            return super().find_handler(request, **keywords)
        return self.get_handler_delegate(request, _Refusal)

    def log_request(self, handler: RequestHandler) -> None:
        """Log a request without its path, which holds the token."""
        _logger.debug("The explorer answered a request with %d.", handler.get_status())


def _listening_sockets(port: int) -> list[socket.socket]:
    try:
        return bind_sockets(port, LOOPBACK)
    except OSError as error:
        reason = "is taken" if error.errno == errno.EADDRINUSE else f"cannot be used ({error.strerror})"
        raise InputValueError(f"Port {port} {reason}. Choose another, or leave it out to get a free one.") from None


class PageServer:
    """A running server, which calls `fill` with the document of each page that is opened. Port 0 is any free one."""

    def __init__(self, fill: Callable[[Document], None], port: int) -> None:
        sockets = _listening_sockets(port)
        port = sockets[0].getsockname()[1]
        token = secrets.token_hex(TOKEN_BYTES)
        self.url = f"http://{LOOPBACK}:{port}/{token}/"
        self._stopped: Future[None] = Future()
        started: Future[None] = Future()

        async def serve() -> None:
            try:
                application = _GuardedApplication(fill, token, port)
                listener = HTTPServer(application, max_body_size=MAX_MESSAGE_BYTES)
                listener.add_sockets(sockets)
                server = BaseServer(IOLoop.current(), application, listener)
                server.start()
            except Exception as error:
                sockets[0].close()
                started.set_exception(error)
                return
            started.set_result(None)
            await asyncio.wrap_future(self._stopped)
            await _shut_down(server, listener, application)

        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), name="ecoexplore-server", daemon=True)
        self._thread.start()
        started.result()

    def close(self) -> None:
        """Disconnect every page, and free the port."""
        if not self._stopped.done():
            self._stopped.set_result(None)
        self._thread.join()


async def _shut_down(server: BaseServer, listener: HTTPServer, application: _GuardedApplication) -> None:
    """Close the websockets and then stop. Bokeh would leave them open, and fail if they outlived their sessions."""
    listener.stop()
    for stream in list(application.streams):
        stream.close()
    for _ in range(CLOSING_SPELLS):
        if any(session.connection_count for session in server.get_sessions("/")):
            await asyncio.sleep(CLOSING_SPELL)
    server.stop()
    if hasattr(server, "wait_until_stopped"):  # from Bokeh 3.10 on, `stop` only begins to end the sessions
        await server.wait_until_stopped()
    await listener.close_all_connections()
