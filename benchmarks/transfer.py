"""Score a finished study's models, and its tuned TV, on a real volume that none of them saw.

The volume is scanned as the study's own volumes were, at the sparsest sampling. Each trial's PSNR
is written to real.json in the study's folder, from which the manual's tables take it.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from unrollkit.data.catalog import _item
from unrollkit.data.prepare import Recipe
from unrollkit.data.sample import Sample
from unrollkit.files import read_json, write_json
from unrollkit.io.discover import discover
from unrollkit.models.model import load
from unrollkit.settings.parts import Context
from unrollkit.settings.resolve import from_flat
from unrollkit.study.report.saved import Trial, load_study
from unrollkit.training.evaluate import score_scan
from unrollkit.training.record import MODEL_FILE
from unrollkit.training.trial import network_method


def psnr(trial: Trial, volume: Path) -> float:
    assert trial.record is not None
    stored = trial.record.settings
    settings = from_flat({"filtered": False} | stored)
    label = next(iter(settings.modality_part.samplings(settings)))
    if settings.trains:
        denoiser = load(trial.folder / MODEL_FILE)._denoiser
        method = network_method(denoiser, 2 if denoiser.settings.inference.passes == 2 else 1)
    else:
        weight = trial.record.metrics.get(f"tuned_weight_{label}")
        method = settings.method_part.build(settings, Context("cpu", weight=weight))
    item, cache = _item(discover(volume)[0], settings, {}, None), trial.folder.parents[1] / "cache"
    item = replace(item, channels=settings.modality_part.channels)
    return score_scan(method, Sample(Recipe(settings, "", cache, item, label, "cpu"))).psnr


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volume", type=Path)
    parser.add_argument("studies", nargs="+", type=Path, metavar="FOLDER")
    flags = parser.parse_args()
    known: dict[str, float] = {}
    for folder in flags.studies:
        file = folder / "real.json"
        scores = read_json(file) if file.is_file() else {}
        for trial in load_study(folder).trials:
            key = trial.trial_id
            scores[key] = known[key] = (
                scores.get(key) or known.get(key) or psnr(trial, flags.volume)
            )
        write_json(file, scores)
