"""Folders that are built once, by whoever needs them first, and never seen half-written."""

import errno
import shutil
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from unrollkit.files import digest, preparation_version, read_json, write_json

_FACTS = "facts.json"


@dataclass(frozen=True)
class Entry:
    """A folder of arrays. It is complete once it has its `facts.json`."""

    folder: Path

    @classmethod
    def named(cls, cache: Path, kind: str, *key: Any) -> "Entry":
        """The entry of everything in `key`. Another key, or other code, is another folder."""
        return cls(cache / kind / digest([preparation_version(), *key])[:20])

    @property
    def done(self) -> bool:
        return (self.folder / _FACTS).is_file()

    @property
    def facts(self) -> dict[str, Any]:
        return read_json(self.folder / _FACTS)

    def ensure(self, build: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
        """The facts that `build` returns after filling a folder; it runs only if need be.

        That folder is the builder's own, and is then renamed. So where locks do not work, two
        nodes may both build, but the first to finish wins and its entry is never touched.
        """
        if not self.done:
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            with ExitStack() as held:
                with suppress(OSError, NotImplementedError):  # The lock only saves double work.
                    held.enter_context(FileLock(self.folder.with_suffix(".lock")))
                if not self.done:
                    self._build(build)
        return self.facts

    def _build(self, build: Callable[[Path], dict[str, Any]]) -> None:
        drafts = self.folder.with_suffix(".partial")
        draft = drafts / uuid.uuid4().hex
        try:
            draft.mkdir(parents=True)
            write_json(draft / _FACTS, build(draft))
            self._publish(draft)
        except Exception:
            if not self.done:  # Or else another builder has won, and removed this draft.
                raise
        finally:
            # Before the entry is complete, a dead builder's draft cannot be told from a live one's.
            shutil.rmtree(drafts if self.done else draft, ignore_errors=True)

    def _publish(self, draft: Path) -> None:
        """A rename never replaces a folder that holds anything, such as another builder's."""
        if self.folder.is_dir() and not (self.folder / _FACTS).exists():  # It was deleted in part.
            shutil.rmtree(self.folder)
        try:
            draft.rename(self.folder)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
