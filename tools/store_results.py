"""Store each finished study as results/NAME.csv, with its commit and no path of this machine.

    python tools/store_results.py runs/patch_size runs/tiling

A file has one line per trial. A column `GROUP:KEY` holds one of its settings, figures or scores by
volume. The columns `study:KEY` are filled in the first line only.
"""

import argparse
import contextlib
import csv
import json
import subprocess
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from unrollkit.files import code_version
from unrollkit.study.report.names import each
from unrollkit.study.report.results import Results, best, load_results
from unrollkit.study.report.saved import read_study
from unrollkit.study.report.slices import load_slices

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"
_STUDY = ("name", "preset", "command", "axes", "plot", "split", "budget_bytes")
_FACTS = (
    "commit", "trial_id", "status", "label", "method_label", "trains", "equal", "dims",
    "memory_kind", "external_set", "notes",
)  # fmt: skip
_GROUPS = ("figures", "settings", "hardware", "versions")


def _decode(text: str) -> Any:
    with contextlib.suppress(ValueError):
        return json.loads(text)
    return text


def _encode(value: Any) -> str:
    """As JSON, but text without quotes where it reads back as text."""
    return value if isinstance(value, str) and _decode(value) == value else json.dumps(value)


def write(path: Path, study: dict[str, Any], trials: list[dict[str, Any]]) -> None:
    lines = []
    for trial in trials:
        groups = {name: trial[name] for name in _GROUPS} | trial["by_volume"]
        line = {f"{name}:{key}": one for name in groups for key, one in groups[name].items()}
        lines.append({name: trial[name] for name in _FACTS} | line)
    lines[0] |= {f"study:{key}": study.get(key) for key in _STUDY}
    columns = {key for line in lines for key in line} - set(_FACTS)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, [*_FACTS, *sorted(columns)], lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: _encode(value) for key, value in line.items()} for line in lines)


def read(path: Path) -> Results:
    trials: list[dict[str, Any]] = []
    for line in csv.DictReader(path.read_text(encoding="utf-8").splitlines()):
        groups: dict[str, dict[str, Any]] = {name: {} for name in _GROUPS}
        for column, text in line.items():
            name, _, key = column.partition(":")
            if key and text:
                groups.setdefault(name, {})[key] = _decode(text)
        by_volume = {name: groups[name] for name in groups if name.endswith(("psnr", "ssim"))}
        facts = {name: _decode(line[name]) for name in _FACTS}
        trials.append(facts | groups | {"by_volume": by_volume, "reason": ""})
    return Results(trials[0]["study"], trials)


def store(folder: Path, commit: str | None, untimed: bool) -> None:
    study, trials = read_study(folder)
    if any(trial["status"] == "unfinished" for trial in trials):
        raise SystemExit(f"{folder} is not finished.")
    if commit is None:
        codes = {trial["versions"].get("code") for trial in trials if trial["status"] == "done"}
        if codes != {code_version()} or _git("status", "--porcelain", "unrollkit"):
            raise SystemExit(f"{folder} did not run at HEAD. Rerun it, or give its --commit.")
        commit = "HEAD"
    study["command"] = _portable(study["name"], study["command"][3:])
    for trial in trials:
        trial["commit"] = _git("rev-parse", "--short=7", commit)
        if path := trial["settings"].get("data.path"):
            trial["settings"]["data.path"] = Path(path).name
        if untimed:
            trial["figures"] = {k: v for k, v in trial["figures"].items() if "seconds" not in k}
    name = folder.name.rpartition("-")[0] if "--data" in study["command"] else folder.name
    write(RESULTS / f"{name}.csv", study, trials)
    if folder.name == "patch_size":
        side_by_side(load_results(folder)).savefig(ROOT / "docs/images/slices.png", dpi=110)


def _portable(name: str, flags: list[str]) -> list[str]:
    """The command as it is given in a checkout."""
    command, words = ["unrollkit", "study", name], iter(flags)
    for word in words:
        if word in ("--out", "--address", "--tracking-uri"):
            next(words)
        else:
            folder = word in ("--data", "--external")
            command += [word, Path(next(words)).name] if folder else [word]
    return command


def _git(*words: str) -> str:
    return subprocess.check_output(["git", *words], cwd=ROOT, text=True).strip()


def side_by_side(results: Results) -> Figure:
    """The first test volume's centre slice, from the first seed of each method's best row."""
    rows = {row.method: row for row in each(best(results.rows, "method"))}
    images = {}
    for method in ("fdk", "postprocess", "unrolled", "tv", "staged"):
        slices = load_slices(results.done(rows[method]).folder.iloc[0])
        assert slices is not None
        images[rows[method].method_label] = slices.estimates[0]
    assert slices is not None
    images["Ground truth"] = slices.references[0]
    figure = Figure(figsize=(13, 2.5), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 6), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=slices.low, vmax=slices.high, interpolation="nearest")
        axes.set_title(title)
        axes.set_axis_off()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--commit", help="the commit that ran them, if it is not HEAD")
    parser.add_argument("--untimed", action="store_true", help="leave the times out")
    flags = parser.parse_args()
    for one in flags.studies:
        store(one.resolve(), flags.commit, flags.untimed)
