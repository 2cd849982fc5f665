"""A folder of checksummed entries. An entry is whole or absent, so commands can die and can share it."""

import hashlib
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import platformdirs

from bir_bench.messages import notice

#: Each kind of entry has a folder of its own, and nothing else in the cache folder is ever touched.
KINDS = {
    "downloads": "downloaded data sets and predictions",
    "scores": "base-model scores",
    "units": "finished results",
    "runs": "the latest run, for `report`",
}


def digest(*parts: Any) -> str:
    """A key for JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()


@dataclass
class Cache:
    """Bytes by kind and key. A cache that cannot be written costs time, never a result."""

    folder: Path
    writable: bool = True

    @classmethod
    def at(cls, folder: Path | None) -> "Cache":
        """The cache in `folder`, or in the platform's user cache folder."""
        return cls(folder or platformdirs.user_cache_path("bir-bench"))

    def _folder_of(self, kind: str) -> Path:
        return self.folder / f"bir-bench-{kind}"

    def get(self, kind: str, key: str) -> bytes | None:
        """The entry, or None if it is absent or damaged."""
        try:
            stored = (self._folder_of(kind) / key).read_bytes()
        except OSError:
            return None
        return stored[32:] if stored[:32] == _checksum(key, stored[32:]) else None

    def put(self, kind: str, key: str, payload: bytes) -> None:
        """Store an entry, replacing any other of that key."""
        from recalibrators.persistence import atomic_write  # `cache` alone needs no numerical library

        try:
            self._folder_of(kind).mkdir(parents=True, exist_ok=True)
            with atomic_write(self._folder_of(kind) / key) as stream:
                stream.write(_checksum(key, payload) + payload)
        except OSError as error:
            if self.writable:
                notice(f"Cannot write to the cache in {self.folder} ({error.strerror}); going on without it.")
            self.writable = False

    def usage(self, kind: str) -> tuple[int, int]:
        """The number of entries, and their size in bytes."""
        sizes = [path.stat().st_size for path in self._folder_of(kind).glob("[!.]*")]
        return len(sizes), sum(sizes)

    def clear(self, kind: str) -> None:
        """Remove every entry of a kind."""
        if self._folder_of(kind).exists():
            shutil.rmtree(self._folder_of(kind))


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()
