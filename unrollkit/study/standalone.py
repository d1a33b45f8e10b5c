"""Keeps a study's search space, and the files that it names, in the study's own folder."""

import json
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path, file_digest
from unrollkit.io.text import load_yaml
from unrollkit.settings.code import UserFunction
from unrollkit.settings.resolve import parse_overrides
from unrollkit.settings.run import CODE, FILES
from unrollkit.study.folder import SPACE_FILE
from unrollkit.study.request import StudyRequest
from unrollkit.study.space import find_space

_CODE_KEYS = tuple(f".{key}" for key in (*CODE, "references"))
_FILE_KEYS = tuple(f".{key}" for key in FILES)


def keep_inputs(request: StudyRequest, folder: Path) -> list[str]:
    """Copy them into `folder`, and return the command that runs the study from there.

    The data are not copied. They are named relative to the folder if they lie within `--out`.
    """
    source = find_space(request.study) if request.space is None else None
    keeper = _Keeper(folder, source.parent if source else Path.cwd())
    if source != folder / SPACE_FILE:
        given = load_yaml(source) if source else request.space
        kept = {"name": source.stem if source else request.study} | keeper.value(given or {})
        text = yaml.safe_dump(kept, sort_keys=False, allow_unicode=True).encode()
        _write(folder / SPACE_FILE, source.read_bytes() if source and kept == given else text)

    def override(text: str) -> str:
        ((key, value),) = parse_overrides([text]).items()
        kept = keeper.value(value, f".{key}", data_from=Path.cwd())
        return text if kept == value else f"{key}={json.dumps(kept, ensure_ascii=False)}"

    return replace(
        request,
        study=SPACE_FILE,
        data=request.data and keeper.place(Path(request.data)),
        external=request.external and keeper.place(Path(request.external)),
        overrides=[override(text) for text in request.overrides],
        out="..",
    ).command()


@dataclass(frozen=True)
class _Keeper:
    folder: Path
    #: The folder of the search space, where the files that it names are looked for first.
    origin: Path

    def value(self, value: Any, key: str = "", data_from: Path | None = None) -> Any:
        """`value`, with each file under the name that finds it from the study's folder."""
        if isinstance(value, Mapping) and key != ".names":
            return {k: self.value(item, f"{key}.{k}", data_from) for k, item in value.items()}
        if isinstance(value, list):
            return [self.value(item, key, data_from) for item in value]
        if not isinstance(value, str) or ".options." in key:
            return value
        if key.endswith(".data.path"):
            return self.place((data_from or self.origin) / Path(value).expanduser())
        if key.endswith(_CODE_KEYS) and ":" in value:
            return self._code(value)
        if key.endswith(_FILE_KEYS) and value not in ("deepinv", "shipped"):
            found = (base / Path(value).expanduser() for base in (self.origin, Path.cwd()))
            return next((self._file(p.resolve(), key) for p in found if p.exists()), value)
        return value

    def place(self, path: Path) -> str:
        path = path.expanduser().resolve()
        within = path.is_relative_to(self.folder.parent)
        return os.path.relpath(path, self.folder) if within else str(path)

    def _code(self, name: str) -> str:
        if self.origin == self.folder and name.startswith("code/"):
            return name
        try:
            return UserFunction.read(name, [self.origin]).save(self.folder)
        except UnrollkitError:  # The study does not use it, or it would not have come this far.
            return name

    def _file(self, path: Path, key: str) -> str:
        if not path.is_relative_to(self.folder) and (key.endswith("weights") or _is_alone(path)):
            copy = self.folder / "inputs" / file_digest(path)[:16] / path.name
            if not copy.exists():
                with atomic_path(copy) as temporary:
                    shutil.copyfile(path, temporary)
            path = copy
        return self.place(path)


def _is_alone(scan: Path) -> bool:
    """Whether it is a scan description that needs no images. Any other counts as data."""
    return scan.suffix.lower() in (".yaml", ".yml") and "projections" not in load_yaml(scan)


def _write(path: Path, content: bytes) -> None:
    """A file that this replaces is kept in `earlier/`: its owner may have edited it."""
    if path.exists() and path.read_bytes() != content:
        with atomic_path(path.parent / "earlier" / f"{file_digest(path)[:8]}-{path.name}") as kept:
            shutil.copyfile(path, kept)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)
