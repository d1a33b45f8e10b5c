"""The shortest names that tell a study's cells, and its problems, apart."""

from collections.abc import Callable, Sequence

from unrollkit.study.report.cells import Cell, grouped
from unrollkit.study.report.saved import FINGERPRINT, Study, of_problem
from unrollkit.study.report.words import is_shipped, memory_name, setting_text

_Details = Callable[[Cell], dict[str, str]]


def name_cells(study: Study, cells: Sequence[Cell]) -> None:
    """Give each cell its problem, its patch, the swept settings, and what else its name needs."""
    keys = list(dict.fromkeys(key for cell in cells for key in cell.settings))
    keys.sort(key=_last_resort)
    _name_problems(cells, [key for key in keys if of_problem(key)])
    axes = [key for key in study.axes if key not in ("method", "patch") and not of_problem(key)]
    unlabelled = [cell for cell in cells if not cell.label]
    for (label, _), group in grouped(cells, lambda c: (c.label, c.label or c.method)).items():
        if label:
            shown = [key for key in ("method", "patch", *axes) if _varies(group, key)]
        else:
            shown = ["patch", *(key for key in axes if _varies(unlabelled, key))]
        for key in shown:
            _add(group, key, lambda cell: cell.details)
        own = [cell for cell in group if cell.settings.get("network.factory") and not label]
        _add(own, "network.factory", lambda cell: cell.details)
        shipped = [cell for cell in group if is_shipped(cell.settings.get("network.weights"))]
        _add(shipped, "network.weights", lambda cell: cell.details)
    for namesakes in grouped(cells, lambda cell: cell.name).values():
        _separate(namesakes, keys, lambda cell: cell.details)
    for namesakes in grouped(cells, lambda cell: cell.name).values():
        for cell in namesakes if namesakes[1:] else []:
            cell.details["memory_kind"] = memory_name(cell.memory_kind)
    for cell in cells:
        if study.kind.pairs == "changes" and cell.trained and (patch := cell.details.get("patch")):
            cell.details["patch"] = "no partitioning" if patch == "full" else f"partitioned {patch}"


def _name_problems(cells: Sequence[Cell], keys: list[str]) -> None:
    firsts = [group[0] for group in grouped(cells, lambda cell: cell.problem).values()]
    for key in keys:
        if not _last_resort(key) and len({repr(cell.settings.get(key)) for cell in firsts}) > 1:
            _add(firsts, key, lambda cell: cell.problem_details)
    for namesakes in grouped(firsts, lambda cell: cell.problem_name).values():
        _separate(namesakes, keys, lambda cell: cell.problem_details)
    details = {cell.problem: cell.problem_details for cell in firsts}
    for cell in cells:
        cell.problem_details = details[cell.problem]


def _last_resort(key: str) -> bool:
    return key == FINGERPRINT or key.startswith(("code.", "run."))


def _varies(cells: Sequence[Cell], key: str) -> bool:
    return len({repr(cell.settings[key]) for cell in cells if key in cell.settings}) > 1


def _add(cells: Sequence[Cell], key: str, details: _Details) -> None:
    values = {cell: cell.settings[key] for cell in cells if key in cell.settings}
    # Rounding must not make two values read alike.
    texts = {setting_text(key, value) for value in values.values()}
    rounded = len(texts) == len(set(map(repr, values.values())))
    for cell, value in values.items():
        details(cell)[key] = setting_text(key, value, rounded=rounded)


def _separate(namesakes: list[Cell], keys: list[str], details: _Details) -> None:
    """Add settings to the names of these cells, one at a time, until no two are alike."""
    for key in keys if namesakes[1:] else []:
        parts = grouped(namesakes, lambda cell: repr(cell.settings.get(key, ...)))  # noqa: B023
        if len(parts) > 1:
            _add(namesakes, key, details)
            for part in parts.values():
                _separate(part, keys, details)
            return
