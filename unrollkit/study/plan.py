"""From a request to a checked list of trials, with no Ray, MLflow or torch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.settings.resolve import parse_bytes, parse_overrides, remarks, resolve
from unrollkit.settings.run import Settings
from unrollkit.stored.studies import saved_study
from unrollkit.study.axes import (
    Axis,
    Cell,
    contains,
    equal_voxels,
    extremes,
    grid_cells,
    search_axes,
    split_overrides,
)
from unrollkit.study.folder import SPACE_FILE, folder_name
from unrollkit.study.preset import StudyPreset, keeps_its_space
from unrollkit.study.ray.session import ray_session
from unrollkit.study.report.saved import of_problem
from unrollkit.study.request import StudyRequest
from unrollkit.study.signals import Stop
from unrollkit.study.space import (
    MAX_TRIALS,
    PICTURE_STUDIES,
    Plot,
    Space,
    find_space,
    load_space,
    shipped_spaces,
    validated,
)
from unrollkit.study.state import Study
from unrollkit.training.identity import Hardware, hardware_of
from unrollkit.training.preflight import check_options

#: How often early stopping looks at a trial when `validate_every` does not say.
_CHECKS = 4
_OF_REFERENCES = ("device", "operator.backend")
_SIMULATION = ("data.shape", "data.oversampling", "data.noise", "data.detector", "data.coils")


@dataclass(frozen=True)
class SearchPlan:
    preset: StudyPreset
    fixed: dict[str, Any]
    axes: dict[str, Axis]
    trials: int
    #: Where the user's code is looked for.
    folder: Path

    def settings(self, point: Mapping[str, Any]) -> Settings:
        return self.preset.resolve({**self.fixed, **point}, [self.folder])


def plan_study(request: StudyRequest) -> tuple[Study, SearchPlan | None]:
    """Check the space, the settings and the data, and find the results that are already there."""
    if request.study in PICTURE_STUDIES:
        raise UnrollkitError(
            f"{request.study} runs no trials. Use: unrollkit study {request.study}"
        )
    if request.space is None:
        path = find_space(request.study)
        space = load_space(path)
    else:
        path = Path.cwd() / "the search space"
        space = validated(Space, {"name": request.study, **request.space}, path.name)
    for name in space.presets:
        resolve(name, {})
    preset = request.preset or space.preset
    space = space.under(preset)
    _check_request(request, space, path)

    given, swept = split_overrides(parse_overrides(request.overrides))
    data = request.data or given.get("data.path")
    data = Path(str(data)).expanduser().resolve() if data else None
    if data:
        given["data.path"] = str(data)
    fixed = _beside(path, space.set) | given
    replaced = {key: [value] for key, value in given.items()} | swept
    budget = request.budget or (space.search.budget if space.search else None)
    out = Path(request.out).expanduser().resolve()
    folder = out / folder_name(space.name, preset if preset != space.preset else None, data)
    if data and path.name == SPACE_FILE and path.parent.parent == out:
        # The study's own copy of its space, whose data may have moved along with it.
        same = path.parent.name.rpartition("-")[0] == folder.name.rpartition("-")[0]
        folder = path.parent if same else folder
    earlier, base = saved_study(folder), StudyPreset(preset)
    goes_on = not request.rerun
    if goes_on and request.study in shipped_spaces() and keeps_its_space(folder, earlier, path):
        study, search = plan_study(replace(request, study=str(folder / SPACE_FILE), preset=preset))
        study.notes.append(
            f"This study keeps the trials that it began with, which its {SPACE_FILE} lists. "
            "--rerun takes today's."
        )
        return study, search
    if goes_on and earlier.get("preset") == preset:
        base = StudyPreset(preset, earlier["preset_settings"], earlier["release"])
    plot, limit = (space.plot or Plot()).model_dump(), parse_bytes(budget) if budget else None
    study = Study(request, space.name, space.description, base, plot, folder, limit, earlier)
    study.command = request.command()
    study.hardware = cache(partial(_hardware, study))

    search = None
    if space.search:
        axes = {k: v for k, v in search_axes(space.search.space, swept).items() if k not in given}
        search = SearchPlan(base, fixed, axes, request.trials or space.search.trials, path.parent)
        study.checks = _CHECKS * (request.early_stopping or space.search.early_stopping)
        resolved = _add_search(study, search)
        problems, keys = [(fixed, resolved[0])], [*search.axes]
    else:
        seeds = request.seeds or space.seeds
        cells = [
            replace(cell, values=_beside(path, cell.values, unless=replaced))
            for cell in grid_cells(space.grid or {}, replaced, seeds)
        ]
        resolved = _add_grid(study, fixed, cells, seeds, path.parent)
        keys = [key for cell in cells for key in cell.values]
        posed = ({k: v for k, v in cell.values.items() if _for_references(k)} for cell in cells)
        problems = [(fixed | values, one) for values, one in zip(posed, resolved, strict=True)]

    check_options(resolved)
    if (x := study.plot["x"]) and x not in (valid := {k: None for s in resolved for k in s.flat()}):
        raise UnrollkitError(f"{path}: plot.x is {x!r}. The settings are {', '.join(valid)}.")
    _check_axes(study, resolved[0])
    for values, cell in {repr(values): (values, cell) for values, cell in problems}.values():
        values = values | {"filtered": cell.filtered}  # No reference uses it, but it is checked.
        for method in (
            cell.modality_impl.references if space.references is None else space.references
        ):
            study.add(study.base.resolve({**values, "method": method}, [path.parent]))
    runs = [*resolved, *(trial.settings for trial in study.trials.values())]
    measured = all(study.catalog(run).measured for run in runs)
    if base.differs:
        kept = f"This study keeps the settings that {preset} had when it began."
        study.notes.append(f"{kept} --rerun trains it with today's.")
    study.notes += remarks(preset, [*fixed, *keys], runs, measured)
    return study, search


def _for_references(key: str) -> bool:
    return of_problem(key) or key in _OF_REFERENCES


def _hardware(study: Study, device: str) -> list[Hardware]:
    """What the machine, or the cluster's working nodes, compute on."""
    if not study.request.joins_cluster:
        from unrollkit.training.device import choose_device

        return [hardware_of(choose_device(device))]
    if study.request.dry_run:  # It joins no cluster.
        return []
    with ray_session(study.request.address):
        from unrollkit.study.ray.nodes import check_devices, find_nodes

        devices = check_devices(find_nodes(study, device, Stop()), [], Stop())
        return [found.hardware for found in devices]


def _check_request(request: StudyRequest, space: Space, path: Path) -> None:
    for flag, count in (("--seeds", request.seeds), ("--trials", request.trials)):
        if count is not None and not 1 <= count <= MAX_TRIALS:
            raise UnrollkitError(f"{flag} must be between 1 and {MAX_TRIALS:,}, not {count}.")
    if space.search and space.grid:
        raise UnrollkitError(f"{path} has both `grid` and `search`. Keep one.")
    if space.search and (request.seeds or space.seeds) > 1:
        raise UnrollkitError(
            "A search trains each cell once. To repeat its best cells over seeds, list them in "
            "a `grid`."
        )
    if not space.search and (request.trials or request.early_stopping):
        raise UnrollkitError(
            f"--trials and --early-stopping need a `search` section, and {path} is a grid."
        )
    if request.address and "://" in request.address:
        raise UnrollkitError(
            f"--address takes HOST:PORT or auto, not {request.address!r}. "
            "Run the study on a node of the cluster."
        )
    if request.gpu_wait is not None and not (request.joins_cluster and request.gpu_wait >= 0):
        raise UnrollkitError("--gpu-wait takes the minutes to wait for the GPUs at --address.")
    if request.time and not request.dry_run:
        raise UnrollkitError("--time needs --dry-run.")
    request.check_tracking_uri()


def _check_axes(study: Study, settings: Settings) -> None:
    """Equal scans under different labels would read as a finding."""
    if "device" in study.axes:
        raise UnrollkitError("device cannot be an axis. Run the study once on each device.")
    measured = study.catalog(settings).measured
    for key in _SIMULATION if measured and "data.path" not in study.axes else ():
        if key in study.axes:
            raise UnrollkitError(
                f"{key} shapes simulated scans, and {settings.data.path} holds measured ones, so "
                "every value would give the same result. Remove that axis."
            )


def _beside(
    space_file: Path, values: dict[str, Any], unless: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """`values`, with a relative `data.path` taken from the folder of the file that gives it."""
    data = values.get("data.path")
    if not isinstance(data, str) or "data.path" in (unless or {}):
        return values
    return {**values, "data.path": str(space_file.parent / Path(data).expanduser())}


def _add_grid(
    study: Study, fixed: dict[str, Any], cells: list[Cell], seeds: int, folder: Path
) -> list[Settings]:
    """Add each cell once for each seed, and return the cells' settings."""
    resolved = [study.base.resolve({**fixed, **cell.values}, [folder]) for cell in cells]
    resolved = equal_voxels(cells, resolved, lambda one: study.catalog(one).step_voxels(one))
    flat = [settings.flat() for settings in resolved]
    keys = dict.fromkeys(key for cell in cells for key in (*cell.values, "voxels") if key != "seed")
    study.axes = [key for key in keys if len({str(values.get(key)) for values in flat}) > 1]
    for cell, settings in zip(cells, resolved, strict=True):
        for repeat in range(seeds):
            study.add(settings.replace(seed=settings.seed + repeat), cell.label)
    return resolved


def _add_search(study: Study, search: SearchPlan) -> list[Settings]:
    """Check the space, add what earlier runs proposed, and return the settings of some points."""
    if not search.axes:
        raise UnrollkitError("--set fixes every axis of the search. Leave at least one free.")
    study.axes = [key for key in search.axes if key != "seed"]
    samples = [search.settings(point) for point in extremes(search.axes)]
    for settings in samples:
        study.catalog(settings).fitted(settings)
    for entry in study.earlier.get("trials", []):
        if contains(search.axes, entry.get("point", {})):
            trial = study.add(search.settings(entry["point"]))
            trial.point = entry["point"]
            was_pruned = entry["trial_id"] == trial.id and entry.get("status") == "pruned"
            if was_pruned and study.checks and not (trial.ended or study.request.rerun):
                trial.forecast = entry.get("forecast_memory_bytes")
                trial.give_up("pruned", entry["reason"])
    left = search.trials - sum(trial.point is not None for trial in study.trials.values())
    study.unproposed = lambda: max(0, left)
    return samples
