"""Fetching a URL: patient with a server that is slow or busy, and quick to see that there is none."""

import hashlib
import math
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import requests

from bir_bench.data.transfer import Reply, TooLargeError, Transfer
from bir_bench.messages import RunError, notice, one_line

Answer = TypeVar("Answer")

#: Seconds beyond the patience for one whole transfer, which a server could otherwise drag out byte by byte.
DEADLINE = 1800
LONGEST_PAUSE = 30
#: The statuses that mean "ask again later".
BUSY = {408, 429, 502, 503, 504}
#: Tries for a fault that may be chance, and may as well be for good.
FEW = 3
MORE_PATIENCE = "--patience SECONDS waits longer"


class DownloadError(RunError):
    """A failed download, which is worth so many `tries` in all.

    An `outage` is a fault of the network or the whole server, so other files would fail too.
    """

    def __init__(self, cause: str, *, tries: float = 1, outage: bool = False) -> None:
        super().__init__(cause)
        self.tries, self.outage = tries, outage


class BusyError(DownloadError):
    """The server asks to be tried again, perhaps after a `pause` of so many seconds."""

    def __init__(self, cause: str, pause: float = 0) -> None:
        super().__init__(cause, tries=math.inf, outage=True)
        self.pause = pause


@dataclass
class Fetcher:
    """Downloads files. All times are in seconds.

    `patience` is how long a server may stay silent, and how long a busy one is asked again. The pause
    between tries starts at `first_pause` and doubles. A transfer gets a notice after `quiet`. `reach` is the
    time to find and connect to a server that has not answered yet, where the caller can do without it.
    """

    patience: float = 60
    first_pause: float = 1
    quiet: float = 2
    reach: float = 2
    _answered: set[str] = field(default_factory=set, init=False, repr=False)

    def fetch(
        self,
        name: str,
        url: str,
        *,
        limit: int,
        checksum: str | None = None,
        optional: bool = False,
        inspect: Callable[[bytes], None] | None = None,
    ) -> bytes:
        """The content of `url`, of at most `limit` bytes, or a `DownloadError`. Notices call it `name`.

        `checksum` is "ALGORITHM:HEX", such as "sha256:9f86…". `optional` says that the caller has a stand-in.
        `inspect` sees each reply, and raises a `DownloadError` if it is a report in the server's own terms.
        """
        return self.patiently(name, lambda: _content(self.ask(name, url, limit, optional), checksum, inspect))

    def patiently(self, name: str, attempt: Callable[[], Answer]) -> Answer:
        """Try as often as the attempt's `DownloadError` is worth, until the patience is spent."""
        tried, end, pause = 0, math.inf, self.first_pause
        while True:
            tried += 1
            try:
                return attempt()
            except DownloadError as error:
                # Counted from the first fault, since a gateway may take long to report that it timed out.
                end = min(end, time.monotonic() + self.patience)
                left = end - time.monotonic()
                if tried >= error.tries:
                    raise
                if left <= 0:
                    cause = f"{error}, also after {self.patience:g} s of trying; {MORE_PATIENCE}"
                    raise DownloadError(cause, outage=error.outage) from None
                wait = min(left, max(pause, error.pause if isinstance(error, BusyError) else 0))
                notice(f"Downloading {name}: {error}; trying again in {round(wait, 1):g} s.")
                time.sleep(wait)
                pause = min(2 * pause, LONGEST_PAUSE)

    def ask(self, name: str, url: str, limit: int, optional: bool) -> Reply:
        """One request, watched from outside: looking up a host name has no time limit of its own."""
        server = "/".join(url.split("/")[:3])
        known = server in self._answered
        reach = min(self.reach, self.patience) if optional and not known else self.patience
        transfer, start, told = Transfer(url, limit, self.patience), time.monotonic(), False
        transfer.start()
        try:
            while not transfer.done.wait(0.05):
                if transfer.seconds_connecting() > reach:
                    raise DownloadError(f"no connection to the server in {reach:g} s", outage=True)
                if time.monotonic() - start > DEADLINE + self.patience:
                    raise DownloadError(f"the transfer took more than {DEADLINE + self.patience:g} s")
                is_patient = reach == self.patience or not transfer.seconds_connecting()
                if is_patient and time.monotonic() - start > self.quiet and not told:
                    notice(f"Downloading {name}: waiting for the server, up to {self.patience:g} s a reply.")
                    told = True
        finally:
            transfer.done.set()
        if isinstance(transfer.outcome, Exception):
            raise _diagnosis(transfer.outcome, transfer, known) from transfer.outcome
        self._answered.add(server)
        return transfer.outcome


def _diagnosis(error: Exception, transfer: Transfer, known: bool) -> DownloadError:
    """What a failed request means. `known` says that this server has answered before."""
    if isinstance(error, TooLargeError | MemoryError):
        return DownloadError(one_line(error))
    root: BaseException = error
    while not isinstance(root, ssl.SSLError | TimeoutError) and (
        earlier := root.__cause__ or root.__context__
    ):
        root = earlier
    if transfer.connecting_since is not None or isinstance(error, requests.exceptions.ProxyError):
        cause = f"the server cannot be reached: {one_line(root)}"
        return DownloadError(cause, tries=FEW if known else 1, outage=True)
    if isinstance(root, ssl.SSLCertVerificationError):
        cause = f"the server's certificate is not trusted: {root.verify_message}"
        return DownloadError(f"{cause}; REQUESTS_CA_BUNDLE names a file of trusted ones", outage=True)
    if isinstance(root, TimeoutError):
        return DownloadError(f"no answer in {transfer.silence:g} s; {MORE_PATIENCE}", outage=True)
    if transfer.has_reply or isinstance(error, requests.ConnectionError):
        cause = f"the transfer broke off: {one_line(root)}"
        return DownloadError(cause, tries=FEW, outage=not (known or transfer.has_reply))
    return DownloadError(one_line(error), outage=not known)  # such as a malformed address


def raise_if_busy(reply: Reply) -> None:
    """A busy server is asked again, whatever else its reply says."""
    if reply.status in BUSY:
        raise BusyError(f"the server answered with status {reply.status}", reply.retry_after)


def raise_for_status(reply: Reply) -> None:
    """Any other status but 200 is a fault, and one from 500 may be chance."""
    if reply.status != 200:
        tries = FEW if reply.status >= 500 else 1
        raise DownloadError(f"the server answered with status {reply.status}", tries=tries)


def _content(reply: Reply, checksum: str | None, inspect: Callable[[bytes], None] | None) -> bytes:
    """The body of a reply that is what was asked for."""
    raise_if_busy(reply)
    if inspect:
        inspect(reply.body)
    raise_for_status(reply)
    if checksum:
        algorithm, _, expected = checksum.lower().partition(":")
        if hashlib.new(algorithm, reply.body, usedforsecurity=False).hexdigest() != expected:
            raise DownloadError(f"the file does not have its {algorithm.upper()} checksum", tries=FEW)
    return reply.body
