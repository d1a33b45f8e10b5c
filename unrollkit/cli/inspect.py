"""`unrollkit inspect`: what was understood of some data, what was assumed, and a preview."""

import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import existing, stem
from unrollkit.io.discover import discover
from unrollkit.io.preview import Panel, draw, free_name
from unrollkit.io.summary import Summary, summarise, summarise_noncartesian

# The values of this many items of a folder are read and shown; of the rest, the headers.
_SHOWN = 4


def run(path: str, out: str | None = None, trajectory: str | None = None) -> int:
    data = existing(path)
    picture = _picture_path(data, out)
    items = [(stem(data), summarise_noncartesian(data, trajectory))] if trajectory else _items(data)
    rows: dict[str, list[Panel]] = {}
    for name, summary in items:
        _print(name, summary)
        if summary.panels:
            rows[_printable(name)] = summary.panels
    if rows:
        draw(picture, rows)
        print(f"Wrote {picture}")
    return 0


def _items(data: Path) -> Iterator[tuple[str, Summary]]:
    sources = discover(data)
    for index, source in enumerate(sources):
        try:
            summary = summarise(source, with_values=index < _SHOWN)
        except UnrollkitError:
            summary = summarise(source, with_values=False)
            summary.facts["target"] = "no: its values cannot be read"
            _print(source.name, summary)
            raise
        yield source.name, summary
    if len(sources) > _SHOWN:
        print(f"{len(sources)} items. The values were read of the first {_SHOWN} only.")


def _picture_path(data: Path, out: str | None) -> Path:
    """A name that no file has. Readers pass over the default ones, also among slices."""
    if out is None:
        return free_name(Path(f"{stem(data)}-inspect"))
    picture = Path(out).expanduser()
    if picture.suffix.lower() != ".png":
        raise UnrollkitError(f"Cannot write {picture}: end its name in .png.")
    if picture.exists() or picture.is_symlink():
        raise UnrollkitError(f"{picture} exists. Choose another name for --out.")
    return picture


def _print(name: str, summary: Summary) -> None:
    lines = [*summary.facts.items(), *(("note", note) for note in summary.notes)]
    indent, width = max(len(label) for label, _ in lines) + 4, shutil.get_terminal_size((100, 0))[0]
    print(_printable(name))
    for label, text in lines:
        first, rest = f"  {label}".ljust(indent), " " * indent
        print(textwrap.fill(_printable(text), width, initial_indent=first, subsequent_indent=rest))
    print()


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)
