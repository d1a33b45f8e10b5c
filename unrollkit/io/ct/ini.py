"""One section of a scanner's file of `key=value` lines."""

import configparser
import re
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import reading
from unrollkit.io.ct.frames import MAX_VIEWS
from unrollkit.io.images import images_in
from unrollkit.io.text import read_text


class IniSection:
    def __init__(self, path: Path, name: str, maker: str) -> None:
        self.path = path
        text = "\n".join(" ".join(line.split()) for line in read_text(path).split("\n"))
        if not (found := re.search(rf"(?ims)^\[{name}\](.*?)(?=^\[|\Z)", text)):
            raise UnrollkitError(f"{path} has no [{name}] section, so it is no {maker} scan.")
        parser = configparser.ConfigParser(interpolation=None, delimiters="=")
        with reading(path):
            parser.read_string(f"[{name}]{found[1]}", path.name)
        self.text = parser[name]

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.text:
            if default is None:
                raise UnrollkitError(f"{self.path} lacks {key}. Is it truncated?")
            return default
        text = self.text[key].replace(",", ".").replace("−", "-")
        if not re.fullmatch(r"[-+]?([0-9]{1,12}\.?[0-9]*|\.[0-9]+)([eE][-+]?0?[0-9])?", text):
            raise UnrollkitError(f"{self.path}: {key} must be a number, not {text[:30]!r}.")
        return float(text)

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise UnrollkitError(f"{self.path}: {key} must be positive, not {value:g}.")
        return value

    def count(self, key: str) -> int:
        if (value := self.positive(key)) % 1 or value > MAX_VIEWS:
            raise UnrollkitError(f"{self.path}: {key} must be a whole number up to {MAX_VIEWS:,}.")
        return int(value)

    def images(self, folder: Path, *prefixes: str) -> list[Path]:
        """The numbered TIFF files with the first of these prefixes that any has."""
        listed = images_in(folder)
        for prefix in prefixes:  # Scanners write a name with µ in it in a Windows code page.
            name = re.escape(prefix).replace("\N{REPLACEMENT CHARACTER}", ".")
            if found := [f for f in listed if re.fullmatch(rf"(?i){name}[0-9]+\.tiff?", f.name)]:
                return found
        return []
