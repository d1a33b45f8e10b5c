"""What a trial's run holds. MLflow's pages have room for little, and `result.json` has the rest."""

from collections.abc import Collection, Mapping
from typing import Any

from unrollkit.settings.run import Settings
from unrollkit.study.report import words
from unrollkit.study.report.names import each
from unrollkit.study.report.results import Results
from unrollkit.study.trials import Trial
from unrollkit.training.record import FIGURES, MODEL_FILE, Record

_USE = """With `{file}`, downloaded from Artifacts, in a shell:

```sh
unrollkit reconstruct SCAN --out x.nii --model {file}{flags}
```

Or in Python:

```python
model = unrollkit.load("{file}"{keywords})
```

Without a download, from the study's `--out` folder or its server:

```sh
unrollkit reconstruct SCAN --out x.nii --model runs:/{run} {where}{flags}
unrollkit evaluate runs:/{run} {where}
```"""


def run_names(results: Results) -> dict[str, str]:
    """For each trial: its place in `results.csv`, and the parts of its name in the report.

    MLflow cuts names short, so the number comes first, and what all networks share comes last.
    """
    rows, names = results.rows, {}
    networks = [{row.label or row.family, *row.details.values()} for row in each(rows[rows.trains])]
    for number, trial in enumerate(results.trials.drop_duplicates("trial_id").itertuples(), 1):
        row = rows.loc[trial.row]
        seed = [f"seed {trial.settings.get('seed')}"] * int(row.planned > 1)
        parts = [*row.details.values(), *seed, row.label or row.family]
        parts.sort(key=lambda part: all(part in other for other in networks))
        names[trial.trial_id] = f"#{number} {', '.join(parts)}"
    return names


def parameters(run: Settings, axes: Collection[str], preset: Mapping[str, Any]) -> dict[str, str]:
    """The settings that the user chose or swept, of those that apply."""
    given, unlisted = run.flat(), ("data.path", "voxels") if run.trains else ("data.path",)
    return {
        key: words.cut(words.without_folders(str(value)), 500)
        for key, value in (run.shown() | {k: given[k] for k in unlisted if given[k]}).items()
        if key in ("method", "patch", "seed", *axes) or given[key] != preset.get(key)
    }


def scores(record: Record, external: str | None) -> dict[str, float | None]:
    found = {name: getattr(record, name) for name in FIGURES if "forecast" not in name}
    found["memory_mib"] = record.peak_memory_bytes and round(record.peak_memory_bytes / 2**20, 2)
    found["external_psnr"] = record.external_figures(external).get("external_psnr")
    return found | {name: record.metrics.get(name) for name in record.metric_names}


def description(trial: Trial, run_id: str, local: bool) -> list[str]:
    """The trial's result, and how to use its model, as paragraphs of Markdown."""
    settings, record = trial.settings, trial.record
    if record is None:
        return []
    if record.status != "done":  # As code, Markdown shows a user's text as it is.
        reason = words.plain(record.reason).replace("`", "'")
        return [f"It ended as `{record.status}`: `{reason}`"]
    result = (
        f"Test PSNR is {record.psnr:.2f} dB on {words.counted(len(record.split['test']), 'volume')}"
        f", and validation PSNR {record.val_psnr:.2f} dB. ✓ marks the runs that validation chooses."
    )
    if not settings.trains:
        return [result]
    own = [
        k.partition(".")[0] for k in ("network.factory", "start") if ":" in str(settings.flat()[k])
    ]
    use = _USE.format(
        file=MODEL_FILE,
        run=run_id,
        where="--runs OUT" if local else "--tracking-uri URI",
        flags="".join(f" --{name} FILE.py:NAME" for name in own),
        keywords="".join(f", {name}=your_{name}" for name in own),
    )
    memory = words.memory_name(record.memory_kind or "")
    return [f"{result} `memory_mib` is the peak {memory} of training.", use]


def facts(record: Record, external: str | None) -> dict[str, Any]:
    return {
        **({"external": record.external[external].name} if external in record.external else {}),
        "reason": record.reason,
        "memory_kind": record.memory_kind or "",
        "protocol": record.protocol,
        "notes": " ".join(record.notes),
        "data_fingerprint": record.data_fingerprint,
        **{f"split.{part}": ", ".join(names) for part, names in record.split.items()},
        **{f"hardware.{name}": value for name, value in record.hardware.items()},
        **{f"version.{name}": value for name, value in record.versions.items()},
    }
