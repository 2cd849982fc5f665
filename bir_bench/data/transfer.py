"""One HTTP request, in a thread that can be watched and abandoned. `fetch` decides how long to wait."""

import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from requests import Response, Session
from requests.adapters import HTTPAdapter


class TooLargeError(Exception):
    """The reply is beyond the size limit, as stated or once unpacked."""


class Reply(NamedTuple):
    """A server's answer. `retry_after` is the seconds that it asks to be left alone, or 0."""

    status: int
    retry_after: float
    body: bytes


class Transfer(threading.Thread):
    """One GET. `done` is set when it has an `outcome`, or from outside to abandon it."""

    outcome: Reply | Exception

    def __init__(self, url: str, limit: int, silence: float) -> None:
        super().__init__(daemon=True)
        self.url, self.limit, self.silence = url, limit, silence
        self.done = threading.Event()
        self.connecting_since: float | None = None
        self.connection: Any = None
        self.has_reply = False

    def seconds_connecting(self) -> float:
        """How long it has been trying to connect, or 0 if it is connected."""
        since = self.connecting_since
        is_connected = getattr(self.connection, "sock", None) is not None  # though TLS may not be set up yet
        return 0 if since is None or is_connected else time.monotonic() - since

    def run(self) -> None:
        try:
            with Session() as session:
                for scheme in ("http://", "https://"):
                    session.mount(scheme, _TimedAdapter(self))
                with session.get(self.url, timeout=self.silence, stream=True) as response:
                    self.has_reply = True
                    retry_after = _number(response, "Retry-After")
                    self.outcome = Reply(response.status_code, retry_after, b"".join(self._parts(response)))
        except Exception as error:
            self.outcome = error
        self.done.set()

    def _parts(self, response: Response) -> Iterator[bytes]:
        self._check_size(_number(response, "Content-Length"))
        size = 0
        for part in response.iter_content(1 << 16):
            self._check_size(size := size + len(part))
            if self.done.is_set():
                return
            yield part

    def _check_size(self, size: float) -> None:
        if size > self.limit:
            raise TooLargeError(f"it is larger than the limit of {self.limit:,} bytes")


class _TimedAdapter(HTTPAdapter):
    """Notes when a transfer is looking up a host or connecting. That tells a slow server from none."""

    def __init__(self, transfer: Transfer) -> None:
        super().__init__()
        self.transfer = transfer

    def get_connection_with_tls_context(self, *arguments: Any, **options: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*arguments, **options)
        transfer = self.transfer

        class Connection(type(pool).ConnectionCls):  # type: ignore[misc]
            def connect(self) -> None:
                transfer.connection, transfer.connecting_since = self, time.monotonic()
                try:
                    super().connect()
                finally:
                    if self.sock is not None:
                        transfer.connecting_since = None

        pool.ConnectionCls = Connection
        return pool


def _number(response: Response, header: str) -> float:
    text = response.headers.get(header, "").strip()
    return float(text) if text.isdecimal() else 0
