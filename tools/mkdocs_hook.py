"""A MkDocs hook that makes pages of the README and CONTRIBUTING.md."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Files, config: Any) -> Files:
    for source, page in _PAGES.items():
        text = (Path(config.docs_dir).parent / source).read_text().replace("](docs/", "](")
        for name, link in _PAGES.items():
            text = text.replace(f"]({name}", f"]({link}")
        files.append(File.generated(config, page, content=text))
    return files
