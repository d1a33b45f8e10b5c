"""Copy finished studies into results/, without their models and the names of this machine.

python tools/store_results.py runs/patch_size runs/tiling
"""

import argparse
import json
import shutil
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "results"
_KEPT = ("trial_id", "label", "settings", "shown_settings", "data_fingerprint")


def store(folder: Path, untimed: bool) -> None:
    study = json.loads((folder / "study.json").read_text())
    if "--data" in study["command"]:
        raise SystemExit(f"{folder} names its data by a path of this machine.")
    at = study["command"].index("--out")
    del study["command"][at : at + 2]
    study["trials"] = [{k: entry[k] for k in _KEPT if k in entry} for entry in study["trials"]]
    (RESULTS / folder.name).mkdir(parents=True, exist_ok=True)
    (RESULTS / folder.name / "study.json").write_text(json.dumps(study) + "\n")
    if (folder / "real.json").is_file():
        shutil.copy(folder / "real.json", RESULTS / folder.name)
    for entry in study["trials"]:
        source, copy = (root / "trials" / entry["trial_id"] for root in (folder.parent, RESULTS))
        record = json.loads((source / "result.json").read_text())
        if untimed:
            metrics = {k: v for k, v in record["metrics"].items() if not k.endswith("_seconds")}
            record |= {"seconds_per_step": None, "metrics": metrics}
        copy.mkdir(parents=True, exist_ok=True)
        (copy / "result.json").write_text(json.dumps(record | {"curve": []}) + "\n")
        # The README's picture is drawn from these.
        if folder.name == "patch_size" and not record["settings"].get("seed"):
            shutil.copy(source / "slices.npz", copy)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--untimed", action="store_true", help="leave the times out")
    flags = parser.parse_args()
    for each in flags.studies:
        store(each.resolve(), flags.untimed)
    listed = "".join(path.read_text() for path in RESULTS.glob("*/study.json"))
    for trial in RESULTS.glob("trials/*"):
        if trial.name not in listed:
            shutil.rmtree(trial)
