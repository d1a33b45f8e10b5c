"""A study's trials and their state, which `study.json` records."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unrollkit.data.catalog import Catalog, catalog
from unrollkit.data.items import check_fair_views
from unrollkit.files import code_version, read_json, write_json
from unrollkit.settings.parts import method_traits
from unrollkit.settings.run import Settings
from unrollkit.stored.studies import STUDY_FILE, code_of
from unrollkit.stored.versions import VERSIONS
from unrollkit.study.preset import StudyPreset
from unrollkit.study.request import StudyRequest
from unrollkit.study.trials import Trial
from unrollkit.training.identity import Hardware, is_cut_short, set_aside, trial_id
from unrollkit.training.record import CODE_FILE, MODEL_FILE, Record


@dataclass
class Study:
    request: StudyRequest
    name: str
    description: str
    #: What resolves its settings.
    base: StudyPreset
    plot: dict[str, Any]
    folder: Path
    budget: int | None
    #: The content of `study.json` before this run.
    earlier: dict[str, Any]
    command: list[str] = field(default_factory=list)
    #: What the workers compute on, by the setting `device`. Asked only if a result is in question.
    hardware: Callable[[str], Collection[Hardware]] = lambda device: ()
    #: How many more trials a search will add, as far as is known.
    unproposed: Callable[[], int] = lambda: 0
    #: The versions of the code that its results may come from, once they have been checked.
    versions: set[str] = field(default_factory=set)
    #: Where the trials compute, as far as is known yet: `cpu` or `cuda`.
    device: str = "cpu"
    #: Into how many parts early stopping divides a training, where `validate_every` does not say.
    #: It is 0 without early stopping.
    checks: int = 0
    axes: list[str] = field(default_factory=list)
    #: Sentences on settings that do more, or less, than they seem to.
    notes: list[str] = field(default_factory=list)
    trials: dict[str, Trial] = field(default_factory=dict)
    mlflow_run_id: str | None = None
    timing: dict[str, float] = field(default_factory=lambda: {"workers": 1})
    _cleared: bool = False
    _catalogs: dict[str, Catalog] = field(default_factory=dict)

    @property
    def preset(self) -> str:
        return self.base.name

    @property
    def out(self) -> Path:
        return self.folder.parent

    @property
    def size(self) -> int:
        return len(self.trials) + self.unproposed()

    def catalog(self, settings: Settings) -> Catalog:
        own = settings.operator
        digest = getattr(own.factory, "digest", None)
        data = settings.modality, settings.data, settings.network.weights
        key = repr((*data, own.options, own.factory, digest))
        if key not in self._catalogs:
            self._catalogs[key] = self._find_data(settings)
        return self._catalogs[key]

    def _find_data(self, settings: Settings) -> Catalog:
        """A study goes on with the split that it began with, and with too many views, if it did."""
        entries = [] if self.request.rerun else self.earlier.get("trials", [])
        fingerprints = {entry.get("data_fingerprint") for entry in entries}
        for entry in (entry for entry in entries if "data_fingerprint" not in entry):
            if record := Record.load(self.out / "trials" / entry["trial_id"]):
                fingerprints.add(record.data_fingerprint)
        cache = None if self.request.dry_run else self.out / "cache"
        found = catalog(settings, cache, out=self.out)
        if (old := found.as_released(settings)).fingerprint in fingerprints:
            found = old
        begun = [e for e in entries if e["settings"].get("data.views") == [*settings.data.views]]
        if not begun or found.fingerprint not in fingerprints:
            check_fair_views(settings, found.items.values())
        if self.request.external:
            found = found.with_external(settings, self.request.external, cache)
            if all(entry.get("external_key") != found.external_key for entry in begun):
                check_fair_views(settings, found.external)
        return found

    def add(self, settings: Settings, label: str = "") -> Trial:
        """The trial with these settings: checked, added if new, and ended if its result is kept."""
        data = self.catalog(settings)
        settings, trials = data.fitted(settings), self.out / "trials"
        if self.checks and settings.trains and not settings.validate_every:
            settings = settings.replace(validate_every=-(-settings.steps // self.checks))
        key = trial_id(settings, data.fingerprint, trials, lambda: self.hardware(settings.device))
        if key not in self.trials:
            first = settings.method_impl.prerequisite(settings)
            trial = Trial(key, settings, data, trials / key, label)
            trial.needs = self.add(first) if first else None
            record = Record.load(trial.folder)
            if record and record.status == "done" and not self.request.rerun:
                # A search may come upon a cell that another version has finished.
                stale = bool(self.versions) and not code_of(record.versions) <= self.versions
                trial.damaged = stale or is_cut_short(trial.folder / MODEL_FILE)
                if not trial.damaged:
                    trial.end(record)
            if self._cleared and (self.request.rerun or trial.damaged):
                set_aside(trial.folder)
            self.trials[key] = trial
        trial = self.trials[key]
        trial.label = trial.label or label
        return trial

    def clear(self) -> None:
        """Set aside what the trials have that must run again, now and as they are added."""
        for trial in self.trials.values():
            if self.request.rerun or trial.damaged:
                set_aside(trial.folder)
        self._cleared = True

    def having(self, *statuses: str) -> list[Trial]:
        return [trial for trial in list(self.trials.values()) if trial.status in statuses]

    def queued(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if trial.queued]

    def ready(self) -> list[Trial]:
        return [trial for trial in self.queued() if trial.needs is None or trial.needs.ended]

    def next_trial(self, among: list[Trial], last: Collection[object]) -> Trial | None:
        """The longest trial, so that short ones fill the gaps at the end."""
        awaited = {trial.needs for trial in self.having("waiting")}
        return max(
            among,
            key=lambda t: (t not in last, not t.ended, t in awaited, t.cost),
            default=None,
        )

    def title(self, trial: Trial) -> str:
        """A trial's name: its method, and its place on the axes that apply to it."""
        values = _shown(trial.settings)
        words = [trial.label or str(values["method"])]
        for key in [*self.axes, "seed"]:
            if key in values and key != "method" and (key != "seed" or values[key]):
                value = str(values[key]).lower() if isinstance(values[key], bool) else values[key]
                words.append(str(value) if key == "patch" else f"{key}={value}")
            elif key == "data.path" and trial.settings.data.path:
                words.append(Path(trial.settings.data.path).name)
        return " ".join(words)

    def versions_once_run(self) -> set[str]:
        """The versions of the numerical code that its results will then come from."""
        found, external = {code_version()} if self.unproposed() else set(), set()
        for trial in self.trials.values():
            if (record := trial.record) and trial.status == "done":
                found |= code_of(record.versions)
                if key := trial.catalog.external_key:
                    external.add(code_version() if trial.queued else record.external[key].code)
            else:
                found.add(code_version())
                if trial.resumes and not self.request.rerun:
                    named = trial.folder / CODE_FILE
                    found |= code_of({"code": read_json(named)} if named.is_file() else {})
        return found | external if len(external) > 1 else found

    def save(self) -> None:
        trials = list(self.trials.values())
        content = {
            "format_version": VERSIONS["study"],
            "name": self.name,
            "description": self.description,
            "preset": self.preset,
            "preset_settings": self.base.settings,
            "release": self.base.release,
            "command": self.command,
            "axes": self.axes,
            "notes": self.notes,
            "plot": self.plot,
            "split": trials[0].catalog.split if trials else {},
            "mlflow_run_id": self.mlflow_run_id,
            "budget_bytes": self.budget,
            "timing": self.timing,
            "code": code_version(),
            "versions": sorted(self.versions),
            "trials": [_entry(trial) for trial in trials],
        }
        write_json(self.folder / STUDY_FILE, content)
        for trial in {id(trial.catalog): trial for trial in trials}.values():
            trial.catalog.remember(trial.settings, self.out)


def _shown(settings: Settings) -> dict[str, Any]:
    """The settings that apply, with those that decide others and are no part of the identity."""
    given = {"voxels": settings.voxels if settings.uses("steps") else None}
    return settings.shown() | {key: value for key, value in given.items() if value}


def _entry(trial: Trial) -> dict[str, Any]:
    settings = trial.settings
    label, trains = method_traits(settings.method)
    entry: dict[str, Any] = {
        "trial_id": trial.id,
        "settings": settings.identity(),
        "shown_settings": _shown(settings),
        "data_fingerprint": trial.catalog.fingerprint,
        "method_label": label,
        "trains": trains,
        "mlflow_run_id": trial.mlflow_run_id,
    }
    optional: dict[str, Any] = {
        "data_path": settings.data.path,
        "external_key": trial.catalog.external_key,
        "label": trial.label,
        "point": trial.point,
        "worker": trial.worker,
        "forecast_memory_bytes": trial.forecast,
    }
    if trial.status != "done":
        optional |= {"status": trial.status, "reason": trial.record and trial.record.reason}
    return entry | {key: value for key, value in optional.items() if value}
