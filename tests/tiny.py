"""Settings and scans small enough for a run to take a second."""

from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import scan_specs
from unrollkit.data.sample import Sample
from unrollkit.settings.resolve import resolve

TINY = {
    "steps": 4,
    "precision": "fp32",
    "patch": "8x8x8",
    "network.channels": [4, 4, 8, 8],
    "data.phantoms": 3,
    "data.shape": [8, 16, 16],
    "data.detector": [12, 24],
    "data.views": [6],
    "data.rates": [3],
    "data.spokes": [20],
    "fit.probes": 8,
}


def tiny(modality="cbct", **changes):
    return resolve(f"smoke-{modality}", TINY | changes)


#: The demo's recipe, which the smoke presets leave out.
RECIPE = {
    "start": "tv",
    "tv_start.iterations": 4,
    "ramp_cap": 1,
    "network.sharpen": 10,
    "non_negative": True,
    "flips": True,
    "loss": "charbonnier",
    "optimiser": "muon",
    "average": 0.9,
    "inference.passes": "auto",
}


def samples(settings, out, side="test"):
    found = catalog(settings)
    return [Sample(spec) for spec in scan_specs(settings, found, out / "cache", side)]
