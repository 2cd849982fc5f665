"""Fuzz the readers: only clear errors may come out.

python scripts/fuzz.py tables|models SECONDS [SEED]
"""

import copy
import gzip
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

from bir_bench.data.table_options import TableOptions
from bir_bench.data.tables import from_file
from bir_bench.files.encoding import Dialect
from bir_bench.messages import InputError
from bir_bench.predictions.applying import apply_to_file
from bir_bench.predictions.loading import load_predictions
from bir_bench.predictions.request import Request
from recalibrators import persistence

SAVED = [
    path.read_bytes()
    for path in sorted(Path(__file__).parents[1].glob("tests/samples/calibrators-v*/*.json"))
]
MODEL = persistence.loads(SAVED[-1])
TOKENS = [
    *',;\t|"\n\r %-.()0195e_\0é²٣', "", "nan", "-inf", "1e999", "label", "p_", "cat", "\ufeff", "sep=",
    *"[]{}:#*", "null", "\\ud800", "9" * 5000,
]  # fmt: skip
VALUES = [
    None, True, 0, -1, 2, 1e308, -1e308, 10**400, 0.5, "", "auto", "logits",
    [], [[]], {}, [1, 2], [[0.5]], ["a", "b"],
]  # fmt: skip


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
    listed = pd.DataFrame({"label": labels, "scores": scores.tolist(), "loss": scores[:, 0]})
    top = pd.DataFrame({"label": labels, "pred": labels[scores.argmax(axis=1)], "conf": scores.max(axis=1)})
    for frame in (named, listed, top):
        yield frame.to_json(orient="records", lines=True).encode()
        yield frame.to_csv(sep=" ", index_label=False, quoting=2).encode()  # as R's write.table
    yield gzip.compress(top.to_csv(index=False).encode())
    yield b"inst#,actual,predicted,error,distribution,\n" + b"2,1:a,2:b,+,0.3,*0.7\n" * 3
    declared = "".join(f"@attribute confidence.{name} numeric\n" for name in labels[:3])
    declared += "@attribute label {bird,cat,dog}\n@data\n"
    yield f"@relation openml\n{declared}{named.to_csv(index=False, header=False)}".encode()
    odd = named.assign(when=pd.Timestamp("2020-01-01"), flag=True, items=[[1]] * 24)
    for write in (
        odd.to_parquet,
        odd.to_excel,
        listed.to_parquet,
        lambda stream: np.save(stream, scores),
        lambda stream: np.save(stream, labels),
        lambda stream: np.savetxt(stream, scores, "%g"),
        lambda stream: np.savetxt(stream, scores, "%g", "\t"),
        lambda stream: np.savetxt(stream, np.eye(3)[np.arange(24) % 3], "%d", header="a b c"),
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
    """As predictions, as their labels, as a data set, and through `apply`."""
    path, scores, labels = folder / "input", folder / "scores.npy", folder / "labels.txt"
    if content.startswith(b"PAR1") and rng.random() < 0.3:
        path = folder / "parts"
        for part, data in (("fold=0", content), ("fold=1", mutate(content, rng))):
            (path / part).mkdir(parents=True, exist_ok=True)
            (path / part / "0.parquet").write_bytes(data)
    else:
        path.write_bytes(content)
    np.save(scores, np.full((24, 3), 1 / 3))
    labels.write_text("0\n1\n2\n" * 8)
    chosen = rng.choice([{}, {}, {"logits": True}, {"scores": ("0,1,2",)}, {"classes": ("bird,cat,dog",)}])
    for request in (
        Request(str(path), "label", **chosen),
        Request(str(path), labels=str(labels), **chosen),
        Request(str(scores), labels=str(path)),
    ):
        with suppress(InputError):
            found = load_predictions(request, top_class_suffices=True)
            assert np.isfinite(found.scores).all()
            assert found.scores.shape == (len(found.labels), len(found.classes))
    with suppress(InputError):
        about = rng.choice([{}, {}, {"nominal": ("label",)}, {"group": "p_cat"}, {"target": "4"}])
        from_file(path, TableOptions(**{"target": "label"} | about), Dialect())
    with suppress(InputError):
        output = folder / rng.choice(["out"] * 3 + ["out.csv"] * 2 + ["out.parquet", "out.xlsx", "out.npz"])
        apply_to_file(*MODEL, Request(str(path)), output)


def read_model(content: bytes, folder: Path, rng: random.Random) -> None:
    """What loads must also predict."""
    try:
        model, _ = persistence.loads(content)
    except ValueError as error:
        assert str(error).startswith("the content")
    else:
        d = len(model.classes_) if hasattr(model, "classes_") else model.n_features_in_
        assert len(model.predict(np.random.default_rng(0).dirichlet(np.ones(d), 20))) == 20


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
