"""Text and YAML files, read within limits."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from unrollkit.errors import UnrollkitError

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 1_000_000, 32, 200_000

_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "int": r"[-+]?[0-9]+(_[0-9]+)*",
    "float": r"[-+]?([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}


class _Loader(yaml.CSafeLoader):
    """Numbers are decimal, where YAML 1.1 reads 010 as 8, 1:30 as 90 and 1e-4 as text."""

    yaml_implicit_resolvers = {
        None: [(f"tag:yaml.org,2002:{t}", re.compile(rf"({p})\Z")) for t, p in _SCALARS.items()]
    }


_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def read_text(path: Path | str, max_bytes: int = MAX_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file. Any other byte becomes U+FFFD."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise UnrollkitError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > max_bytes:
        raise UnrollkitError(f"{path} is over the limit of {max_bytes / 1e6:g} MB for such a file.")
    text = raw.decode(json.detect_encoding(raw), "replace")
    return "\n".join(text.replace("\N{NO-BREAK SPACE}", " ").splitlines())


def load_yaml(path: Path | str) -> Any:
    return parse_yaml(read_text(path), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Parse one YAML document. `source` names it in messages."""
    try:
        _check(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = ", ".join(filter(None, (error.context, error.problem)))
        hint = " Indent with spaces, and put patterns and Windows paths in single quotes."
        hint *= isinstance(error, yaml.scanner.ScannerError)
        raise UnrollkitError(f"{source}, line {line}, is not valid YAML: {cause}.{hint}") from error
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise UnrollkitError(f"{source} is not valid YAML: {cause}.") from error


def _check(text: str) -> None:
    """Refuse what the loader would take silently, or take too long over."""
    depth, values = 0, 0
    too_many = ValueError(f"it has over {MAX_VALUES:,} values, counting what aliases repeat")
    for event in yaml.parse(text, _Loader):
        if (values := values + isinstance(event, yaml.NodeEvent)) > MAX_VALUES:
            raise too_many
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested deeper than {MAX_DEPTH} levels")
    nodes = [yaml.compose(text, _Loader)]
    for node in nodes:  # It grows, by an aliased node each time that it is used.
        if isinstance(node, yaml.SequenceNode):
            nodes += node.value
        elif isinstance(node, yaml.MappingNode):
            firsts = {key.value: key for key, _ in node.value[::-1]}
            for key, value in node.value:
                if firsts[key.value] is not key:
                    raise ValueError(f"line {key.start_mark.line + 1} repeats the key {key.value}")
                nodes.append(value)
        elif node and "\N{REPLACEMENT CHARACTER}" in node.value:
            raise ValueError(f"line {node.start_mark.line + 1} is not UTF-8 text")
        if len(nodes) > MAX_VALUES:
            raise too_many
