"""Text and YAML as people save them, read safely and within limits."""

import codecs
import re
from itertools import cycle, takewhile
from pathlib import Path
from typing import Any, NoReturn

import yaml

from unrollkit.errors import UnrollkitError

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 200_000

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?",
    "merge": r"<<",
}


class _YamlLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """A safe loader whose numbers are decimal.

    YAML 1.1 reads 010 as 8, 0x16 as 22, 1:30 as 90 and 1e-4 as text. Here they are 10, text, text
    and 0.0001, and dates stay text. YAML 1.2's loaders would take `no` and `off` for text, which a
    user's function would read as true.
    """

    yaml_implicit_resolvers = {
        None: [
            (f"tag:yaml.org,2002:{tag}", re.compile(rf"(?:{pattern})\Z"))
            for tag, pattern in _SCALARS.items()
        ]
    }


_YamlLoader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def read_text(path: Path | str, max_bytes: int = MAX_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines and no byte-order mark."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise UnrollkitError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > max_bytes:
        raise UnrollkitError(f"{path} is over the limit of {max_bytes / 1e6:g} MB for such a file.")
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "")
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")
    lines = text.replace("\u00a0", " ").split("\n")
    for index, line in enumerate(lines):
        # A comment in an unknown code page can be dropped; any other text would be a guess.
        if "\ufffd" in line:
            lines[index] = re.split(r"(?:^|\s)#", line, maxsplit=1)[0]
        if "\ufffd" in lines[index]:
            raise UnrollkitError(f"{path}, line {index + 1}, is not UTF-8 text. Save it as UTF-8.")
    return "\n".join(lines)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if raw[:1] == b"\0" else "utf-8"


def load_yaml(path: Path | str) -> Any:
    return parse_yaml(read_text(path), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Parse one YAML document. `source` names it in messages."""
    if len(text) > MAX_BYTES:
        raise UnrollkitError(f"{source} is over the limit of {MAX_BYTES / 1e6:g} MB.")
    try:
        _check_structure(text, source)
        return yaml.load(text, Loader=_YamlLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f"{source}, line {mark.line + 1}," if mark else source
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        hint = _hint(text, mark.line) if mark else ""
        raise UnrollkitError(f"{where} is not valid YAML: {cause}.{hint}") from error
    except UnrollkitError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise UnrollkitError(f"{source} is not valid YAML: {cause}.") from error


def _hint(text: str, line_index: int) -> str:
    line = "".join(text.split("\n")[line_index : line_index + 1])
    if "\t" in line:
        return " Indent with spaces, not tabs."
    if re.search(r":\s+\*", line):
        return " Put a value that starts with * in quotes."
    if "\\" in line:
        return " Write paths with /, or put them in single quotes."
    return ""


def _check_structure(text: str, source: str) -> None:
    """Refuse deep nesting, alias explosions and duplicate keys before anything is built."""
    events: Any = yaml.parse(text, Loader=_YamlLoader)
    sizes: dict[str | None, int] = {}  # By anchor, and 0 while its collection is open.

    def refuse(event: Any, cause: str) -> NoReturn:
        raise UnrollkitError(f"{source}, line {event.start_mark.line + 1}: {cause}")

    def size(node: Any, depth: int) -> int:
        if isinstance(node, yaml.AliasEvent):
            return sizes.get(node.anchor, 1) or refuse(node, f"*{node.anchor} contains itself.")
        if not isinstance(node, yaml.CollectionStartEvent):
            return 1
        if depth > MAX_DEPTH:
            refuse(node, f"nested deeper than the limit of {MAX_DEPTH} levels.")
        sizes[node.anchor], total, keys = 0, 1, set()
        children = takewhile(lambda event: not isinstance(event, yaml.CollectionEndEvent), events)
        for is_key, child in zip(
            cycle([isinstance(node, yaml.MappingStartEvent), False]), children
        ):
            if is_key and isinstance(child, yaml.ScalarEvent):
                if child.value in keys:
                    refuse(child, f"duplicate key {child.value!r}. Keep one.")
                keys.add(child.value)
            if (total := total + size(child, depth + 1)) > MAX_VALUES:
                refuse(child, f"over {MAX_VALUES:,} values, counting what aliases repeat.")
        sizes[node.anchor] = total
        return total

    for event in events:
        size(event, 1)
