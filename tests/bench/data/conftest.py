import logging
import ssl
import threading
from http.server import ThreadingHTTPServer

import pytest
import trustme

from bir_bench.data import fetch
from tests.openml_server import ARFF, OpenML, Quick


@pytest.fixture
def server(monkeypatch, request):
    with ThreadingHTTPServer(("127.0.0.1", 0), OpenML) as server:
        scheme = getattr(request, "param", "http")
        if scheme == "https":
            authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            authority.cert_pem.write_to_path("authority.pem")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.address = f"{scheme}://127.0.0.1:{server.server_port}"
        server.files = {}
        server.faults, server.requests, server.released = {}, [], threading.Event()
        server.content, server.fields = ARFF.encode(), {"status": "active", "target": "y", "ignore": ""}
        monkeypatch.setenv("BIR_BENCH_OPENML_SERVER", server.address)
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.delenv("BIR_BENCH_SOURCE")
        monkeypatch.setattr(fetch, "Fetcher", Quick)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


@pytest.fixture
def notices(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("bir_bench"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("bir_bench"), "propagate", False)
    return caplog
