"""A trial as the driver sees it, and what a worker says of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from unrollkit.data.catalog import Catalog
from unrollkit.settings.run import Settings
from unrollkit.training.record import Curve, Progress, Record, Status


@dataclass(repr=False)
class Update:
    """What a worker tells the driver about itself and its trial."""

    worker: dict[str, Any]
    progress: Progress | None = None
    forecast: int | None = None
    record: Record | None = None
    disk_full: bool = False
    gpu_fault: Exception | None = None
    #: Whether the trial ran out of memory on a GPU that another process shares.
    suspect: bool = False


@dataclass(eq=False)
class Trial:
    id: str
    settings: Settings
    catalog: Catalog
    folder: Path
    label: str = ""
    #: The point that the search proposed, if it did.
    point: dict[str, Any] | None = None
    needs: Trial | None = None
    #: waiting, running, or the status of `record`.
    status: str = "waiting"
    record: Record | None = None
    progress: Progress | None = None
    forecast: int | None = None
    #: Node, process, GPUs and threads, and the times at which it started and ended there.
    worker: dict[str, Any] = field(default_factory=dict)
    mlflow_run_id: str | None = None
    #: For a trial that is done: whether it is being scored on the external set, or why that failed.
    scoring: bool = False
    external_error: str = ""
    #: Whether it had finished, but must run again: mostly as its model's file is cut short.
    damaged: bool = False

    @property
    def ended(self) -> bool:
        return self.status not in ("waiting", "running")

    @property
    def queued(self) -> bool:
        """Whether it needs a worker: to run, or only for its scores on the external set."""
        if self.record is None or self.status != "done":
            return self.status == "waiting"
        scored = self.record.has_external(self.catalog.external_key)
        return not (scored or self.scoring or self.external_error)

    @property
    def resumes(self) -> bool:
        return any(self.folder.glob("checkpoint*.pt"))

    @property
    def cost(self) -> float:
        return self.settings.method_impl.cost(self.settings)

    @property
    def curve(self) -> Curve:
        if self.record and self.record.curve:
            return self.record.curve
        return self.progress.curve if self.progress else []

    @property
    def busy_seconds(self) -> float:
        """Those of training and scoring in this run. Its record counts earlier runs too."""
        if not (self.record and "ended" in self.worker):
            return 0.0
        spent = sum(self.record.metrics.get(f"{part}_seconds", 0) for part in ("train", "evaluate"))
        return min(spent, self.worker["ended"] - self.worker["started"])

    def start(self, worker: dict[str, Any]) -> None:
        self.worker, self.scoring = worker, self.ended
        self.status = "done" if self.scoring else "running"

    def release(self) -> None:
        """It has no worker any longer."""
        self.scoring = False
        self.status = "waiting" if self.status == "running" else self.status

    def error_in(self, record: Record) -> str:
        """Why the trial failed or, if it is done, why it has no scores on the external set."""
        external = record.external.get(self.catalog.external_key or "")
        return external.error if external and record.status == "done" else record.reason

    def end(self, record: Record) -> None:
        self.record, self.status = record, record.status

    def unfinished(self, status: Status, reason: str) -> Record:
        record = Record.unfinished(self.id, self.settings, self.catalog, status, reason)
        return replace(record, forecast_memory_bytes=self.forecast)

    def give_up(self, status: Status, reason: str) -> None:
        """End it for this study alone. Its folder stays as it is, for others to go on from.

        One that is done stays so, and only goes without its scores on the external set.
        """
        if self.status == "done":
            self.external_error = reason
        else:
            self.end(self.unfinished(status, reason))
