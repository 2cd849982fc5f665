"""Fetch one data set with the `openml` package and print it as JSON. `download` runs this as a script."""

import json
import sys
from functools import partialmethod
from pathlib import Path
from typing import Any


def fetch(server: str, openml_id: int, silence: float) -> dict[str, Any]:
    """Ask by id, since asking by name costs another request. The package checks the file's MD5."""
    import openml
    import requests

    requests.Session.request = partialmethod(requests.Session.request, timeout=silence)  # type: ignore[method-assign, assignment]
    openml.config.server, openml.config.apikey = server, ""
    openml.config.set_retry_policy("robot", n_retries=1)
    dataset = openml.datasets.get_dataset(openml_id, download_data=True)
    return {
        "name": dataset.name,
        "target": dataset.default_target_attribute,
        "ignored": [*(dataset.ignore_attribute or []), dataset.row_id_attribute],
        "text": Path(str(dataset.data_file)).read_text(encoding="utf-8"),
    }


if __name__ == "__main__":
    try:
        json.dump(fetch(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])), sys.stdout)
    except Exception as error:
        sys.exit(" ".join(f"{type(error).__name__}: {error}".split()))
