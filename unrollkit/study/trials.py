"""A trial as the driver sees it, and what a worker is told about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unrollkit.data.catalog import Catalog
from unrollkit.settings.run import Settings
from unrollkit.training.record import Curve, Progress, Record


@dataclass(frozen=True, repr=False)
class Assignment:
    """All that a worker needs to run one trial."""

    settings: Settings
    #: A reference to the catalog in Ray's object store: Tune copies an assignment into each report.
    catalog: Any
    out: Path
    folder: Path
    threads: int
    budget: int | None
    #: Early stopping compares a trial with those that need no more memory.
    wants_forecast: bool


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

    @property
    def ended(self) -> bool:
        return self.status not in ("waiting", "running")

    @property
    def cost(self) -> float:
        return self.settings.method_part.cost(self.settings)

    @property
    def curve(self) -> Curve:
        if self.record and self.record.curve:
            return self.record.curve
        return self.progress.curve if self.progress else []

    def end(self, record: Record) -> None:
        self.record = record
        self.status = record.status
