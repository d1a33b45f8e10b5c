"""Settings and scans small enough for a run to take a second."""

from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import scan_specs
from unrollkit.data.sample import Sample
from unrollkit.settings.declared import CONSTANTS
from unrollkit.settings.fields import flatten
from unrollkit.settings.resolve import resolve

#: The recipe with its parts turned off, so that a test turns on what it is about.
PLAIN = {
    "start": "least_squares",
    "data_step": "gradient",
    "ramp_cap": None,
    "non_negative": False,
    "flips": False,
    "loss": "mse",
    "optimiser": "adam",
    "lr": 3e-3,
    "average": 0,
    "inference.passes": 2,
    "network.sharpen": 1,
    "network.noise_input": False,
    "network.remove_phase": False,
    "data.varied": False,
    "data.simulation": "simple",
}
TINY = PLAIN | {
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
}


def tiny(modality="cbct", **changes):
    """`changes` may name the recipe's constants too."""
    given = TINY | flatten(changes)
    fixed = {key: given.pop(key) for key in given.keys() & CONSTANTS}
    return resolve(f"smoke-{modality}", given).replace(**fixed)


#: Most of those parts, turned on.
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
