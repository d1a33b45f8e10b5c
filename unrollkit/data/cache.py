"""Folders that are built once, by whoever needs them first, and never seen half-written."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from unrollkit.data.catalog import PREPARATION_VERSION
from unrollkit.files import digest, read_json, write_json

_FACTS = "facts.json"


@dataclass(frozen=True)
class Entry:
    """A folder of arrays. It is complete once it has its `facts.json`."""

    folder: Path

    @classmethod
    def named(cls, cache: Path, kind: str, *key: Any) -> "Entry":
        """The entry of everything in `key`; another key or version is another folder."""
        return cls(cache / kind / digest([PREPARATION_VERSION, *key])[:20])

    @property
    def done(self) -> bool:
        return (self.folder / _FACTS).is_file()

    @property
    def facts(self) -> dict[str, Any]:
        return read_json(self.folder / _FACTS)

    def ensure(self, build: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
        """The facts that `build` returns after filling the folder; it runs only if need be."""
        if not self.done:
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder.with_suffix(".lock")):
                if not self.done:
                    shutil.rmtree(self.folder, ignore_errors=True)
                    self.folder.mkdir()
                    write_json(self.folder / _FACTS, build(self.folder))
        return self.facts
