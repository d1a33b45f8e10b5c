"""`report.html`: one page that needs no other file, no script and no network."""

import base64
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from unrollkit.study.report.cells import Cell
from unrollkit.study.report.findings import caveats, comparisons, progress, remarks
from unrollkit.study.report.saved import Study
from unrollkit.study.report.table import Table
from unrollkit.study.report.words import bytes_text, status_name, value_text


@dataclass(frozen=True)
class Picture:
    heading: str
    caption: str
    png: bytes

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def render_page(
    study: Study,
    cells: Sequence[Cell],
    tables: Sequence[Table],
    plots: Sequence[Picture],
    slices: Picture | None,
) -> str:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(bytes=bytes_text, status=status_name)
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    records = list({record.trial_id: record for record in study.records}.values())
    front = [cell for cell in cells if cell.on_front]
    return environment.from_string(source).render(
        study=study,
        cells=cells,
        progress=progress(study),
        caveats=caveats(study, cells),
        comparisons=comparisons(study, cells),
        remarks=remarks(cells),
        front=sorted(front, key=lambda cell: (cell.memory_kind, cell.mean("peak_memory_bytes"))),
        plots=plots,
        slices=slices,
        tables=tables,
        protocols=list(dict.fromkeys(record.protocol for record in records if record.protocol)),
        hardware=Counter(_listed(record.hardware) for record in records if record.hardware),
        versions=Counter(_listed(record.versions) for record in records if record.versions),
        shared=_shared_settings(cells),
        command=shlex.join(study.command),
    )


def _listed(facts: dict[str, str]) -> str:
    return ", ".join(f"{name} {value}" for name, value in facts.items())


def _shared_settings(cells: Sequence[Cell]) -> dict[str, str]:
    """The settings that have one value in every trial to which they apply."""
    values: dict[str, set[str]] = {}
    for cell in cells:
        for key, value in cell.settings.items():
            values.setdefault(key, set()).add(value_text(value))
    return {key: seen.pop() for key, seen in sorted(values.items()) if len(seen) == 1}
