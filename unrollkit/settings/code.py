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
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError, describe
from unrollkit.files import atomic_path, digest

#: Each module's file and its content, by the name that imports it.
Sources = dict[str, tuple[Path, bytes]]
_MAIN = "_unrollkit_user_code"
_INSTALLED = {"site-packages", "dist-packages"}
#: Never a user's code, wherever they lie.
_LIBRARIES = {"unrollkit", "deepinv", "torch", *sys.stdlib_module_names}


class UserFunction(str):
    """The name of a user's function. It carries the source as it was when the name was read.

    So a worker runs the very code that its trial's id stands for, even if its node lacks the file
    or the file is edited meanwhile. Only installed packages are imported where they lie. A pickled
    function would not do: making one runs the file, and misses what the function imports later.
    """

    module: str
    sources: Sources
    digest: str
    #: A name that `read` finds it by from any folder, as long as its files stay where they are.
    location: str
    _files: dict[str, bytes]
    _function: Callable[..., Any] | None = None

    @classmethod
    def to(cls, function: Callable[..., Any], name: str) -> UserFunction:
        """A function that the caller already holds, under `name`."""
        self = cls(name)
        self._function, self.digest = function, ""
        return self

    @classmethod
    def read(cls, name: Any, folders: Sequence[Path] = ()) -> UserFunction:
        """Find `name` in `folders`, then in the working folder. None of its code is run."""
        if isinstance(name, UserFunction):
            return name
        place, _, attribute = (name_of(name) if callable(name) else str(name)).rpartition(":")
        place, attribute, folders = place.strip(), attribute.strip(), [*folders, Path.cwd()]
        if not place or not all(part.isidentifier() for part in attribute.split(".")):
            raise UnrollkitError(f"{name!r} names no function: write file.py:name or module:name.")
        sources: Sources = {}
        local = [p for p in (Path(p).absolute() for p in sys.path) if not _INSTALLED & {*p.parts}]
        if place.endswith(".py"):
            path = _find_file(place, folders)
            module, place, root = f"{_MAIN}_{digest(str(path))[:8]}", path.name, path.parent
            _collect(module, path, [root, *folders, *local], sources)
        else:
            within, _, place = place.rpartition("/")  # As `location` and `save` name a module.
            homes = [folder / within for folder in folders] if within else folders
            module, root = place, _find_root(place, homes)
            if not _INSTALLED & set(root.parts):
                _follow(module, [root, *folders, *local], sources)
                if module not in sources:
                    raise UnrollkitError(f"There is no module {module} in {root}.")
        self = cls(f"{place}:{attribute}")
        self.module, self.location = module, str(root / self) if sources else str(self)
        self._files = {
            place
            if name.startswith(_MAIN)
            else "/".join(path.parts[-1 - _depth(name, path) :]): text
            for name, (path, text) in sources.items()
        }
        # What lies elsewhere on Python's path counts in the digest, but is imported as usual.
        self.sources = {
            name: source
            for name, source in sources.items()
            if name == module or source[0].parents[_depth(name, source[0])] in (root, *folders)
        }
        contents = [source for _, (_, source) in sorted(sources.items())]
        if not contents:  # An installed package counts as a whole.
            top = module.partition(".")[0]
            files = sorted([*root.glob(f"{top}.py"), *(root / top).rglob("*.py")])
            contents = [file.read_bytes() for file in files]
        self.digest = digest([hashlib.sha256(content).hexdigest() for content in contents])[:16]
        return self

    def save(self, folder: Path) -> str:
        """Copy its source into `folder`, and return the name that `read` finds it by from there."""
        place = f"code/{self.digest}"
        while any(_differs(folder / place / name, text) for name, text in self._files.items()):
            place += "+"  # The user has edited that copy, so it stays.
        for name, text in self._files.items():
            if not (folder / place / name).exists():
                with atomic_path(folder / place / name) as temporary:
                    temporary.write_bytes(text)
        return f"{place}/{self}" if self._files else str(self)

    def load(self) -> Callable[..., Any]:
        """Run the module, once for each version of it, and return the function."""
        if self._function is not None:
            return self._function
        place, _, attribute = self.rpartition(":")
        try:
            module = _IMPORTER.module(self)
        except UnrollkitError:
            raise
        except (Exception, SystemExit) as error:
            raise UnrollkitError(f"{self} cannot be imported. {describe(error)}") from error
        with suppress(AttributeError):
            if callable(found := attrgetter(attribute)(module)):
                return found
        raise UnrollkitError(f"{place} has no function or class {attribute}.")


def names_code(value: Any) -> bool:
    """Whether a setting's value is a user's function, and not one of the built-in choices."""
    return callable(value) or ":" in str(value)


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


def refuse_on_import(function: str) -> None:
    """A script is imported again to get at a function in it, and must not start over then."""
    if _IMPORTER.depth:
        raise UnrollkitError(
            f"A file that a setting names calls uk.{function} when it is imported. Put that call "
            'under `if __name__ == "__main__":`.'
        )


def name_of(function: Any) -> str:
    file = getattr(sys.modules.get(getattr(function, "__module__", "")), "__file__", None)
    attribute = getattr(function, "__qualname__", "<")
    if not file or "<" in attribute:
        raise UnrollkitError(
            f"{function!r} is not defined at the top level of a file, so a worker cannot import "
            "it. Put it in one (in a notebook, with %%writefile) and give it as file.py:name."
        )
    in_package = "." in function.__module__ or Path(file).name == "__init__.py"
    return f"{function.__module__ if in_package else file}:{attribute}"


def _differs(path: Path, text: bytes) -> bool:
    return path.exists() and path.read_bytes() != text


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


def _depth(name: str, path: Path) -> int:
    """How many folders lie between a module's file and the folder that it is imported from."""
    return name.count(".") + (path.name == "__init__.py")


def _follow(name: str, roots: list[Path], sources: Sources) -> None:
    """Collect the module `name` and its packages, as far as they lie in one of `roots`."""
    parts = name.split(".")
    for depth in range(1, len(parts) + 1 if parts[0] not in _LIBRARIES else 0):
        module = ".".join(parts[:depth])
        for stem in (root.joinpath(*parts[:depth]) for root in roots):
            for path in (stem / "__init__.py", stem.parent / f"{stem.name}.py"):
                if module not in sources and path.is_file():
                    _collect(module, path, roots, sources)


def _collect(name: str, path: Path, roots: list[Path], sources: Sources) -> None:
    sources[name] = path, path.read_bytes()
    package = name.split(".") if path.name == "__init__.py" else name.split(".")[:-1]
    for level, imported in _imports(*sources[name]):
        base = package[: len(package) - level + 1] if level else []
        _follow(".".join([*base, imported]), roots, sources)


@lru_cache
def _imports(path: Path, source: bytes) -> list[tuple[int, str]]:
    try:
        nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError) as error:
        raise UnrollkitError(f"{path} is not valid Python: {error}.") from None
    return [
        (getattr(node, "level", 0), f"{getattr(node, 'module', '') or ''}.{alias.name}".strip("."))
        for node in nodes
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Serves the carried sources, never the files as they are now or their cached bytecode."""

    def __init__(self) -> None:
        self.depth, self._lock = 0, threading.RLock()
        self._sources: Sources = {}

    def exec_module(self, module: Any) -> None:
        file, source = self._sources[module.__name__]
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))

    def module(self, reference: UserFunction) -> Any:
        with self._lock:
            held, given = self._sources, reference.sources
            if any(held.get(name, source) != source for name, source in given.items()):
                for name in held:  # Any of them may have imported the one that changed.
                    sys.modules.pop(name, None)
            for name in given.keys() - held.keys():  # The caller may hold an older version.
                sys.modules.pop(name, None)
            self._sources = held | given
            if given and self not in sys.meta_path:
                sys.meta_path.insert(0, self)
            self.depth += 1
            try:
                return importlib.import_module(reference.module)
            finally:
                self.depth -= 1

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> Any:
        if fullname in self._sources:
            file = self._sources[fullname][0]
            inner = [str(file.parent)] if file.name == "__init__.py" else None
            return importlib.util.spec_from_file_location(
                fullname, file, loader=self, submodule_search_locations=inner
            )
        if any(name.startswith(f"{fullname}.") for name in self._sources):
            return importlib.machinery.ModuleSpec(fullname, None, is_package=True)
        return None


_IMPORTER = _Importer()
