"""A trial as the driver sees it, and what a worker is told about it."""

from __future__ import annotations

import math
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
    catalog: Catalog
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
    def curve(self) -> Curve:
        if self.record and self.record.curve:
            return self.record.curve
        return self.progress.curve if self.progress else []

    def end(self, record: Record) -> None:
        self.record = record
        self.status = record.status


def training_cost(settings: Settings) -> float:
    """A rough count of the voxels that pass through the network, to order and pace trials."""
    if settings.method == "tv":
        # With its tuning, an iteration costs about what a voxel does in training.
        return float(settings.tv.iterations * math.prod(settings.data.shape))
    if not settings.trains:
        return 0.0
    # A step has a fixed cost of about a small patch's.
    voxels = 4096 + math.prod(settings.box_shape(settings.data.shape))
    depth = settings.unroll_depth if settings.uses("unroll_depth") else 1
    return float(settings.steps * settings.batch_size * settings.accumulation * depth * voxels)
