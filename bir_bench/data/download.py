"""Downloading from OpenML.

The `openml` package sets no time limit, keeps global settings and makes folders when it is imported, so it
runs in a child process (`openml_child`) with a scratch folder of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

from bir_bench.messages import RunError, one_line

DEFAULT_SERVER = "https://www.openml.org"
API = "/api/v1/xml"
#: Seconds for a whole download, and for a connection that has gone silent.
DEADLINE, SILENCE = 1800, 10


def download(openml_id: int, patience: float) -> dict[str, Any]:
    """The checksummed ARFF `text` of a data set, with its `name`, `target` and `ignored` attributes."""
    server = (os.environ.get("BIR_BENCH_OPENML_SERVER") or DEFAULT_SERVER).rstrip("/").removesuffix(API) + API
    _knock(f"{server}/data/{openml_id}", patience)
    with tempfile.TemporaryDirectory() as scratch:
        child = Path(__file__).with_name("openml_child.py")
        command = [sys.executable, "-P", str(child), server, str(openml_id), str(SILENCE)]
        folders = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_CACHE_HOME", "OPENML_CACHE_DIR"), scratch)
        environment = os.environ | folders | {"OPENML_SKIP_PARQUET": "true"}
        try:
            done = subprocess.run(
                command, env=environment, capture_output=True, timeout=DEADLINE, check=False
            )
        except subprocess.TimeoutExpired:
            raise RunError(f"the download took more than {DEADLINE} s") from None
    if done.returncode:
        raise RunError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200])
    return json.loads(done.stdout)


def _knock(url: str, patience: float) -> None:
    """See that the server answers at all. In a thread, because looking up a host name has no time limit."""
    faults = [f"OpenML gave no answer in {patience:g} s"]

    def ask() -> None:
        try:
            urllib.request.urlopen(url, timeout=patience + 1).close()
            faults.clear()
        except urllib.error.HTTPError as error:
            # With 412 OpenML sends an explanation, which the package will read.
            faults[:] = [] if error.code == 412 else [f"OpenML answered with status {error.code}"]
        except Exception as error:
            faults[:] = [f"OpenML cannot be reached: {one_line(getattr(error, 'reason', error))}"]

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(patience)
    for fault in faults[:]:
        raise RunError(fault)
