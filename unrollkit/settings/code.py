"""A user's function, named as `file.py:attr` or `module:attr`, together with its source."""

from __future__ import annotations

import ast
import hashlib
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.files import digest

#: Each module's file and its content, by the name that imports it.
Sources = dict[str, tuple[Path, bytes]]
_MAIN = "_unrollkit_user_code"
_INSTALLED = {"site-packages", "dist-packages"}


class Reference(str):
    """The name of a user's function. It carries the source as it was when the name was read.

    So a worker runs the very code that its trial's id stands for, even if its node lacks the file
    or the file is edited meanwhile. Only installed packages are imported where they lie.
    """

    module: str
    sources: Sources
    digest: str

    @classmethod
    def read(cls, name: Any, folders: Sequence[Path] = ()) -> Reference:
        """Find `name` in `folders`, then in the working folder. None of its code is run."""
        if isinstance(name, Reference):
            return name
        place, _, attribute = (name_of(name) if callable(name) else str(name)).rpartition(":")
        place, attribute, folders = place.strip(), attribute.strip(), [*folders, Path.cwd()]
        if not place or not all(part.isidentifier() for part in attribute.split(".")):
            raise UnrollkitError(f"{name!r} names no function: write file.py:name or module:name.")
        sources: Sources = {}
        if place.endswith(".py"):
            path = _find_file(place, folders)
            module, place = _MAIN, path.name
            _collect(module, path, path.parent, sources)
        else:
            module, root = place, _find_root(place, folders)
            if not _INSTALLED & set(root.parts):
                _follow(module, root, sources)
                if module not in sources:
                    raise UnrollkitError(f"There is no module {module} in {root}.")
        self = cls(f"{place}:{attribute}")
        self.module, self.sources = module, sources
        contents = [source for _, (_, source) in sorted(sources.items())]
        contents = contents or [file.read_bytes() for file in _package_files(root, module)]
        self.digest = digest([hashlib.sha256(content).hexdigest() for content in contents])[:16]
        return self

    def load(self) -> Callable[..., Any]:
        """Run the module, once for each version of it, and return the function."""
        try:
            found: Any = _IMPORTER.module(self)
        except UnrollkitError:
            raise
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            raise UnrollkitError(f"{self} cannot be imported. {cause}") from error
        for part in self.rpartition(":")[2].split("."):
            found = getattr(found, part, None)
        if not callable(found):
            place, _, attribute = self.rpartition(":")
            raise UnrollkitError(f"{place} has no function or class {attribute}.")
        return found


def call(
    name: str, function: Callable[..., Any], usage: str, /, *values: Any, **options: Any
) -> Any:
    """Call a user's function, which must take the arguments that `usage` shows."""
    try:
        inspect.signature(function).bind(*values, **options)
    except TypeError as error:
        given = f", with the options {options}" if options else ""
        raise UnrollkitError(
            f"{name} has the wrong signature ({error}). It is called as {usage}{given}."
        ) from None
    return function(*values, **options)


def importing_user_code() -> bool:
    return _IMPORTER.depth > 0


def name_of(function: Any) -> str:
    file = getattr(sys.modules.get(getattr(function, "__module__", "")), "__file__", None)
    attribute = getattr(function, "__qualname__", "<")
    if not file or "<" in attribute:
        raise UnrollkitError(
            f"{function!r} is not defined at the top level of a file, so a worker cannot import "
            "it. Put it in one (in a notebook, with %%writefile) and give it as file.py:name."
        )
    return f"{function.__module__ if '.' in function.__module__ else file}:{attribute}"


def _find_file(name: str, folders: Sequence[Path]) -> Path:
    for folder in folders:
        if (path := folder / Path(name).expanduser()).is_file():
            return path.resolve()
    places = " or ".join(dict.fromkeys(map(str, folders)))
    raise UnrollkitError(f"There is no file {name} in {places}.")


def _find_root(module: str, folders: Sequence[Path]) -> Path:
    """The folder that holds the module's top-level package."""
    top = module.partition(".")[0]
    importlib.invalidate_caches()
    spec = importlib.machinery.PathFinder.find_spec(top, [*map(str, folders), *sys.path])
    if spec is None and top.isidentifier() and top != "__main__":
        spec = importlib.util.find_spec(top)  # An editable install has a finder of its own.
    places = spec and (list(spec.submodule_search_locations or ()) or [spec.origin or ""])
    if not places or not places[0]:
        raise UnrollkitError(f"There is no module {top}. To name a file, end its name in .py.")
    return Path(places[0]).parent


def _package_files(root: Path, module: str) -> list[Path]:
    top = module.partition(".")[0]
    return sorted([*root.glob(f"{top}.py"), *(root / top).rglob("*.py")])


def _follow(name: str, root: Path, sources: Sources) -> None:
    """Collect the module `name` and its packages, as far as they lie under `root`."""
    parts = name.split(".")
    for depth in range(1, len(parts) + 1):
        module, stem = ".".join(parts[:depth]), root.joinpath(*parts[:depth])
        for path in (stem / "__init__.py", stem.parent / f"{stem.name}.py"):
            if module not in sources and parts[0] != "unrollkit" and path.is_file():
                _collect(module, path, root, sources)


def _collect(name: str, path: Path, root: Path, sources: Sources) -> None:
    sources[name] = path, path.read_bytes()
    package = name.split(".") if path.name == "__init__.py" else name.split(".")[:-1]
    for level, imported in _imports(*sources[name]):
        base = package[: len(package) - level + 1] if level else []
        _follow(".".join([*base, imported]), root, sources)


@lru_cache
def _imports(path: Path, source: bytes) -> list[tuple[int, str]]:
    def names(node: ast.AST) -> Iterator[tuple[int, str]]:
        if isinstance(node, ast.Import):
            yield from ((0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield node.level, ".".join(filter(None, (node.module, alias.name)))

    try:
        return [name for node in ast.walk(ast.parse(source)) for name in names(node)]
    except (SyntaxError, ValueError) as error:
        raise UnrollkitError(f"{path} is not valid Python: {error}.") from None


class _Loader(importlib.machinery.SourceFileLoader):
    """Compiles the carried source, never the file as it is now or its cached bytecode."""

    def __init__(self, name: str, path: Path, source: bytes) -> None:
        super().__init__(name, str(path))
        self._source = source

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self._source, self.path)


class _Importer(importlib.abc.MetaPathFinder):
    """Serves the sources of the reference that was loaded last, which may import lazily."""

    def __init__(self) -> None:
        self.depth, self._lock = 0, threading.RLock()
        self._sources: Sources = {}

    def module(self, reference: Reference) -> Any:
        with self._lock:
            if reference.sources and reference.sources != self._sources:
                for name in (*self._sources, *reference.sources):
                    sys.modules.pop(name, None)
                self._sources = reference.sources
                sys.meta_path[:] = [self, *(other for other in sys.meta_path if other is not self)]
            self.depth += 1
            try:
                return importlib.import_module(reference.module)
            finally:
                self.depth -= 1

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> Any:
        if fullname in self._sources:
            file, source = self._sources[fullname]
            loader = _Loader(fullname, file, source)
            return importlib.util.spec_from_file_location(fullname, file, loader=loader)
        if any(name.startswith(f"{fullname}.") for name in self._sources):
            return importlib.machinery.ModuleSpec(fullname, None, is_package=True)
        return None


_IMPORTER = _Importer()
