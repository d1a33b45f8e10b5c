"""The paper's Figure 1: one data step and one network step on ever larger whole volumes."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode

from unrollkit.data.items import Item
from unrollkit.errors import UnrollkitError
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.run import Settings
from unrollkit.study.report import figure as figures
from unrollkit.study.report.csv import RESULTS_FILE, write_csv
from unrollkit.study.report.words import memory_name, unit_of
from unrollkit.training.device import capacity, choose_device
from unrollkit.training.forecast import BlankScan, fake_denoiser
from unrollkit.training.memory import TensorMeter

_SIZES = (32, 48, 64, 96, 128, 192, 256, 384, 512)
#: A step is run if it is forecast to take under half the device, and the last took less than this.
_MOST_SECONDS = 2.0

Step = Callable[[Tensor], Tensor]


def _data_step(settings: Settings, size: int, channels: int) -> Step:
    growth = size / max(settings.data.shape)
    detector = [max(8, round(n * growth)) for n in settings.data.detector]
    grown = settings.replace(**{"data.detector": detector})
    item = Item("blank", "", (size,) * 3, channels=channels)
    scan = BlankScan(grown, item, max(settings.modality_impl.samplings(settings).values()))
    normal = scan.term().normal
    return lambda x: x - normal(x)


def _pass(step: Step, shape: tuple[int, ...], device: str) -> None:
    step(torch.ones(shape, device=device, requires_grad=True)).sum().backward()
    torch.get_device_module(device).synchronize()


def _counted(step: Step, shape: tuple[int, ...]) -> int:
    with TensorMeter() as meter:
        if isinstance(step, Denoiser):
            meter.claim(step.parameters(), "weights")
        _pass(step, shape, "cpu")
    return meter.peak


def _measured(step: Step, shape: tuple[int, ...], device: str) -> tuple[int, float]:
    """Peak bytes and seconds. The pass that is metered also warms up the one that is timed."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        _pass(step, shape, device)
    peak = torch.cuda.max_memory_allocated() if device == "cuda" else _counted(step, shape)
    began = time.perf_counter()
    _pass(step, shape, device)
    return peak, time.perf_counter() - began


def _rows(settings: Settings, component: str, device: str) -> Iterator[dict[str, Any]]:
    channels, last = settings.modality_impl.channels, 0.0
    for size in _SIZES:
        shape = (1, channels, size, size, size)
        data_step = _data_step(settings, size, channels) if component == "data step" else None
        with FakeTensorMode(allow_non_fake_inputs=True):
            peak = _counted(data_step or fake_denoiser(settings, channels), shape)
        seconds = None
        if last < _MOST_SECONDS and peak < capacity(device) / 2:
            step = data_step or Denoiser(settings, channels).to(device)
            peak, seconds = _measured(step, shape, device)
            last = seconds
        print(f"{component}, {size}³: {'forecast' if seconds is None else 'measured'}", flush=True)
        yield {
            "size": size,
            "component": component,
            "memory_bytes": peak,
            "memory_kind": "cuda" if device == "cuda" else "cpu_tensors",
            "seconds": seconds,
            "forecast": seconds is None,
        }


def plot(table: pd.DataFrame) -> Figure:
    """Solid lines and full markers for measurements; dashes and hollow ones for forecasts."""
    figure = figures.new_figure(10, 4.2, "Cost of one step, forward and backward, by volume size")
    memory, speed = figure.subplots(1, 2)
    name, unit = unit_of("memory", table.memory_bytes)
    memory.set_ylabel(f"Peak {memory_name(table.memory_kind.iloc[0])} ({name})")
    for (name, rows), colour in zip(table.groupby("component"), figures.PALETTE, strict=False):
        measured = rows[~rows.forecast]
        memory.plot(rows["size"], rows.memory_bytes / unit, "o--", c=colour, mfc="white")
        memory.plot(measured["size"], measured.memory_bytes / unit, "o-", c=colour, label=name)
        speed.plot(measured["size"], measured.seconds, "o-", c=colour)
    if table.forecast.any():
        memory.plot([], "o--", c=figures.GREY, mfc="white", label="forecast, not measured")
    for axes, values in ((memory, table.memory_bytes), (speed, table.seconds)):
        figures.log_scale(axes, "x", table["size"])
        figures.log_scale(axes, "y", values)
        axes.set_xticks(_SIZES[::2], [f"{size}³" for size in _SIZES[::2]])
        axes.set(xlabel="Volume size (voxels)", xlim=(0.85 * _SIZES[0], 1.15 * _SIZES[-1]))
    speed.set_ylabel("Seconds")
    memory.legend()
    return figure


def draw(settings: Settings, folder: Path) -> list[Path]:
    if settings.data.path is not None:
        raise UnrollkitError("scaling measures blank volumes, so --data does not apply.")
    settings = settings.replace(method="unrolled", approximation=False)
    device = choose_device(settings.device)
    rows = [*_rows(settings, "data step", device), *_rows(settings, "network step", device)]
    table = pd.DataFrame(rows)
    paths = figures.save_figure(plot(table), folder, "scaling")
    return [*paths, write_csv(folder / RESULTS_FILE, table)]
