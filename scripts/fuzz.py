"""Fuzz the readers: only clear errors may come out.

python scripts/fuzz.py tables|models SECONDS [SEED]
"""

import copy
import io
import json
import logging
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.data.formats import from_file
from bir_bench.data.predictions.applying import apply_to_file
from bir_bench.data.predictions.loading import load_predictions
from bir_bench.data.predictions.request import Request
from bir_bench.files.table import Dialect
from bir_bench.messages import InputError
from recalibrators import persistence

SAVED = [
    path.read_bytes()
    for path in sorted(Path(__file__).parents[1].glob("tests/samples/calibrators-v*/*.json"))
]
TOKENS = [
    *',;\t|"\n\r %-.()0195e_\0é²٣',
    "",
    "nan",
    "-inf",
    "1e999",
    "label",
    "p_",
    "cat",
    "\ufeff",
    "sep=",
    "9" * 5000,
]
VALUES = [
    None,
    True,
    0,
    -1,
    2,
    1e308,
    -1e308,
    10**400,
    0.5,
    "",
    "auto",
    "logits",
    [],
    [[]],
    {},
    [1, 2],
    [[0.5]],
    ["a", "b"],
]


def seed_tables() -> Iterator[bytes]:
    """Small valid files of every format and layout."""
    scores = np.random.default_rng(0).dirichlet(np.ones(3), 24).round(3)
    labels = np.array(["bird", "cat", "dog"] * 8)
    named = pd.DataFrame(scores, columns=["p_bird", "p_cat", "p_dog"]).assign(label=labels)
    numbered = pd.DataFrame(scores).assign(label=np.arange(24) % 3)
    for frame in (named, numbered, numbered[[0, "label"]] % 2, named[:2]):
        yield frame.to_csv().encode()
        yield f"Title\n{frame.to_csv(sep=';', decimal=',', index=False)}".encode()
    yield named.to_csv(sep="\t").encode("utf-16")
    yield (
        b"@relation r\n@attribute x real\n@attribute z {u,v}\n@attribute label {a,b}\n@data\n"
        + b"1,u,a\n2,?,b\n" * 6
    )
    yield (
        b"@RELATION r % note\n@attribute x integer\n@attribute 'a b' string\n@attribute when date 'yyyy'\n"
        b"@attribute bag relational\n@attribute x real\n@end bag\n@attribute label {a,'b\\'s'}\n@data\n"
        + b"1\t'?'\t2020\t\"1\\n2\"\t'b\\'s', {2}\n{0 0.5, 1 u}\n"
        * 6
    )
    odd = named.assign(when=pd.Timestamp("2020-01-01"), flag=True, items=[[1]] * 24)
    for write in (
        odd.to_parquet,
        odd.to_excel,
        lambda stream: np.savez(stream, scores=scores, labels=labels),
    ):
        write(stream := io.BytesIO())
        yield stream.getvalue()


def mutate(content: bytes, rng: random.Random) -> bytes:
    """A few random edits, most of them near the header."""
    for _ in range(rng.choice([0, 1, 1, 2, 3, 8])):
        at = rng.randrange(min(len(content), rng.choice([60, 10**9])) + 1)
        new = rng.choice([rng.choice(TOKENS).encode()] * 4 + [rng.randbytes(1), content[at : at + 30]])
        content = (
            content[:at]
            + new
            + content[at + rng.choice([0, 0, 1, 1, 6, 30, len(new), 10**9 * (rng.random() < 0.2)]) :]
        )
    return content


def forge(content: bytes, rng: random.Random) -> bytes:
    """Change the structure and mend the checksum, to get past it."""
    document = json.loads(content)
    for _ in range(rng.choice([1, 1, 2, 3])):
        place: Any = document["calibrator"]
        while place:
            key = (
                rng.choice([*place, "state"] if "state" in place else list(place))
                if isinstance(place, dict)
                else rng.randrange(len(place))
            )
            if not (isinstance(place[key], dict | list) and place[key]) or rng.random() < 0.2:
                if rng.random() < 0.2:
                    del place[key]
                else:
                    place[key] = copy.deepcopy(rng.choice(VALUES))
                break
            place = place[key]
    document["sha256"] = persistence.checksum({key: document[key] for key in ("calibrator", "metadata")})
    return json.dumps(document).encode()


def read_table(content: bytes, folder: Path, rng: random.Random) -> None:
    """As predictions, as a data set, and through `apply`."""
    path = folder / ("input.arff" if content.startswith(b"@") else "input")
    path.write_bytes(content)
    chosen = rng.choice([{}, {}, {"logits": True}, {"scores": ("0,1,2",)}, {"classes": ("bird,cat,dog",)}])
    with suppress(InputError):
        found = load_predictions(Request(str(path), "label", **chosen))
        assert np.isfinite(found.scores).all() and found.scores.shape == (
            len(found.labels),
            len(found.classes),
        )
    with suppress(InputError):
        from_file(path, "label", Dialect())
    with suppress(InputError):
        output = folder / rng.choice(["out.csv"] * 5 + ["out.parquet", "out.xlsx", "out.npz"])
        apply_to_file(*persistence.loads(SAVED[-1]), Request(str(path)), output)


def read_model(content: bytes, folder: Path, rng: random.Random) -> None:
    """What loads must also predict."""
    try:
        calibrator, _ = persistence.loads(content)
    except ValueError as error:
        assert str(error).startswith("the content")
    else:
        d = len(calibrator.classes_)
        assert calibrator.predict(np.random.default_rng(0).dirichlet(np.ones(d), 20)).shape == (20,)


def main(target: str, seconds: str, seed: str = "0") -> int:
    """Print each kind of find once, with its input."""
    rng, end, finds, tries = random.Random(seed), time.monotonic() + float(seconds), set(), 0
    seeds, read = (list(seed_tables()), read_table) if target == "tables" else (SAVED, read_model)
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            change = forge if target == "models" and rng.random() < 0.8 else mutate
            content, tries = change(rng.choice(seeds), rng), tries + 1
            try:
                read(content, Path(folder), rng)
            except Exception as error:
                if (kind := (type(error), traceback.extract_tb(error.__traceback__)[-1][:2])) not in finds:
                    finds.add(kind)
                    print(content[:300], traceback.format_exc()[-1500:], sep="\n", flush=True)
    print(f"{tries:,} inputs, {len(finds)} kinds of find")
    return bool(finds)


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore")
    sys.exit(main(*sys.argv[1:]))
