"""Train the weights that come with unrollkit, on generated objects alone.

    python studies/shipped_weights.py cbct
    python studies/shipped_weights.py mri

The model replaces unrollkit/models/weights/MODALITY.safetensors. docs/weights.md is its card.
"""

import argparse
import shutil
from pathlib import Path
from typing import Any

import unrollkit as uk

#: Of the three phantoms one trains, one validates and one is the test.
SHARED = {"data.phantoms": 3, "inference.passes": 1, "inference.overlap": 0.5, "average": 0.98}
SETTINGS: dict[str, dict[str, Any]] = {
    "cbct": {
        "data.generated": 56,
        "tv_start": {"strength": 0.3, "iterations": 50},
        "steps": 2600,
        "lr": 1.5e-3,
    },
    "mri": {"data.generated": 49, "data.noise": 0.09, "steps": 1200, "lr": 2.5e-3},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modality", choices=SETTINGS)
    parser.add_argument("--out", default="runs", help="folder of the cache and the checkpoints")
    flags = parser.parse_args()
    settings: dict[str, Any] = SHARED | SETTINGS[flags.modality]
    run = uk.train(f"demo-{flags.modality}", out=flags.out, **settings)
    assert run.model_path is not None
    folder = Path(__file__).parents[1] / "unrollkit" / "models" / "weights"
    folder.mkdir(exist_ok=True)
    written = shutil.copyfile(run.model_path, folder / f"{flags.modality}.safetensors")
    print(f"Wrote {written}: {run.val_psnr:.2f} dB on the validation phantom.")
