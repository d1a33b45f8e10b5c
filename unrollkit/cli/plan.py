"""`unrollkit plan`."""

import gc
import json as json_format
from pathlib import Path
from typing import Any

from unrollkit.cli.shared import settings_from
from unrollkit.data.catalog import Catalog, catalog
from unrollkit.data.cost import preparation_cost
from unrollkit.data.prepare import preparation
from unrollkit.errors import UnrollkitError
from unrollkit.settings.presets import DEFAULT_PRESET
from unrollkit.settings.resolve import parse_bytes, parse_overrides, remarks
from unrollkit.settings.run import Settings, flatten
from unrollkit.study.report.words import bytes_text
from unrollkit.training.gpus import has_gpu
from unrollkit.training.record import INVERSE_CRIME


def run(
    preset: str | None, data: str | None, overrides: list[str], budget: str | None, json: bool
) -> int:
    settings = settings_from(preset, data, overrides)
    if not settings.trains:
        raise UnrollkitError(
            f"method={settings.method} trains nothing. Valid choices: unrolled, postprocess."
        )
    limit = None if budget is None else parse_bytes(budget)
    found = catalog(settings)
    settings = found.fitted(settings)

    # Only now, so that bad input is refused without waiting for torch.
    from unrollkit.training.budget import largest_patches
    from unrollkit.training.forecast import forecast

    gc.freeze()  # Or else each forecast searches all of torch's modules for garbage.
    expected = forecast(settings, found)
    device = "cuda" if settings.device != "cpu" and has_gpu() else "cpu"
    stages = preparation(settings, found, Path("cache"), device)
    cost = preparation_cost(job for stage in stages for job in stage)
    plan: dict[str, Any] = {
        "forecast_memory_bytes": expected.total,
        "parameters": expected.parameters,
        "parts": expected.parts,
        "cache_bytes": cost.cache_bytes,
        "preparation_memory_bytes": cost.peak_bytes,
        "preparation_operator_calls": [cost.fewest_calls, cost.most_calls],
    }
    if limit is not None:
        plan["budget_bytes"] = limit
        plan["fits"] = [
            {"flags": " ".join(f"--set {k}={v}" for k, v in changes.items()), "bytes": size}
            for changes, size in largest_patches(settings, found, limit)
        ]
    given, measured = flatten(parse_overrides(overrides)), found.side("test")[0].measured
    plan["notes"] = remarks(preset or DEFAULT_PRESET, given, [settings], measured)
    plan["notes"] += _notes(settings, found, cost.peak_bytes, limit)
    notes = [cost.describe(bytes_text), *plan["notes"]]
    print(json_format.dumps(plan, indent=1) if json else _describe(plan, settings.patch, notes))
    return 0


def _notes(settings: Settings, found: Catalog, preparing: int, budget: int | None) -> list[str]:
    """What the figures must be read with."""
    notes = [*settings.modality_impl.caveats, *[INVERSE_CRIME] * found.inverse_crime(settings)]
    item = found.side("train")[0]
    if settings.uses("data.detector") and not item.measured:
        (rows, columns), (nz, ny, nx) = settings.data.detector, item.shape
        if rows < nz or columns < max(ny, nx):
            notes.append(
                f"The detector has only {rows}×{columns} pixels for {nz}×{ny}×{nx} voxels. One "
                "that resolves them takes more memory and disk: plan with, say, "
                f"--set data.detector={3 * nz // 2}x{3 * max(ny, nx) // 2}."
            )
    if budget is not None and preparing > budget:
        notes.append("Preparing the data does not fit in the budget, whatever the patch.")
    return notes


def _describe(plan: dict[str, Any], patch: str, notes: list[str]) -> str:
    sizes = {f"  {part}": size for part, size in plan["parts"].items()}
    sizes |= {
        "Peak of tensors": plan["forecast_memory_bytes"],
        "Cache on disk": plan["cache_bytes"],
    }
    lines = [f"Patch {patch}, {plan['parameters']:,} parameters"]
    lines += [f"{name:<16}{bytes_text(size):>12}" for name, size in sizes.items()]
    lines += [
        "Weights include their gradients. On a GPU, leave room for what is not a tensor: the",
        "CUDA context, cuDNN's workspace, ASTRA's buffers and the allocator's slack.",
        *notes,
    ]
    if "fits" in plan:
        budget = bytes_text(plan["budget_bytes"])
        lines += ["", f"Largest patches within {budget}:"]
        lines += [f"{bytes_text(fit['bytes']):>12}  {fit['flags']}" for fit in plan["fits"]]
        if not plan["fits"]:
            lines[-1] = f"No patch fits in {budget}: lower network.channels or batch_size."
    return "\n".join(lines)
