"""Named sets of settings. Whatever a preset leaves out has the default in `Settings`."""

from typing import Any

DEFAULT_PRESET = "demo-cbct"

#: What lets a small network learn in a few hundred steps. studies/recipe.py measures each of these.
_RECIPE = {
    "steps": 200,
    "start": "tv",
    "flips": True,
    "loss": "log_mse",
    "optimiser": "muon",
    "average": 0.9,
    "network.noise_input": True,
    "network.sigma": 0.1,
    "inference.passes": 1,
    # Three phantoms are for validation and six for test. `--data` replaces the phantoms only.
    "data.varied": True,
    "data.phantoms": 30,
    "data.generated": 24,
}

_MRI = {
    "modality": "mri",
    "filtered": False,
    "unroll_depth": 5,
    "data.noise": 0.12,
    "least_squares.iterations": 20,
    "data.shape": (32, 64, 64),
    "inr.features": 8,
    "inr.lr": 1e-2,
    "inr.steps": 100,
}

_RADIAL = _MRI | {
    "modality": "radial",
    "filtered": True,
    "data.noise": 0.005,
    "data.shape": (32, 48, 48),
    "data.coils": 4,
    "fit.probes": 32,
}

#: MRI as scanners measure it, with a baseline that keeps up with its range of noise.
_SCANNER = {"data.simulation": "scanner", "data.noise": 0.25, "tv.follow_noise": True}
#: What a network needs on such scans.
_MRI_RECIPE = (
    _RECIPE
    | _SCANNER
    | {"network.remove_phase": True, "data_step": "cg", "lr": 4e-3, "network.sharpen": 4.0}
)

_SMOKE = {
    "patch": "8x16x16",
    "steps": 20,
    "unroll_depth": 2,
    "save_interval": 1,
    "network.channels": (8, 8, 16, 16),
    "data.phantoms": 4,
    "data.shape": (16, 32, 32),
    "data.detector": (24, 48),
    "data.views": (8, 12),
    "data.coils": 3,
    "data.centre_radius": 3,
    "least_squares.iterations": 10,
    "tv.iterations": 20,
    "pnp.iterations": 3,
    "dpir.iterations": 2,
    "inr.steps": 40,
    "inr.lr": 1e-2,
    "inr.resolution": 16,
    "inr.rays": 256,
    "fit.probes": 16,
}

# Appendices A and B of the paper. docs/paper.md lists the choices made where it is silent.
_PAPER = {
    "steps": 100_000,
    "lr": 1e-4,
    "final_lr": 1e-8,
    "beta2": 0.999,
    "clip_norm": None,
    "precision": "fp32",
    "padding": 16,
    "filtered": False,
    "step_size": 0.99,
    "outer_skip": False,
    "save_interval": 600,
    "validate_every": 10_000,
    "network.channels": (64, 128, 256, 512),
    "network.blocks": 4,
    "network.init": "deepinv",
    "fit.form": "paper",
    "fit.solver": "adam",
    "inference.overlap": 0.5,
    "data.oversampling": 1,
    "tv.iterations": 1000,
    "dpir.iterations": 20,
    "dpir.weight": 1 / 0.23,
    "dpir.weights": "deepinv",
    "inr.hidden": 64,
}

#: What every preset adds for the user's network, and for their operator.
WITH_OWN_NETWORK = {"network.weights": None}
WITH_OWN_OPERATOR = {"modality": "custom", "filtered": False, "data.generated": 0}

PRESETS: dict[str, dict[str, Any]] = {
    "demo-cbct": _RECIPE
    | {"ramp_cap": 1.0, "non_negative": True, "network.sharpen": 10.0, "data.cropped": 0.5}
    | {"tv_start.solver": "subsets", "tv_start.strength": 0.3, "tv_start.iterations": 12}
    | {"tv.solver": "subsets", "tv.iterations": 15}
    | {"network.channels": (12, 16, 16, 16), "unroll_depth": 2}
    | {"steps": 600, "lr": 2e-3, "step_size": 0.6},
    "demo-mri": _MRI
    | _MRI_RECIPE
    | {"data.rates": (4, 8), "data.shape": (16, 64, 64), "data.generated": 48, "data.zoomed": 0.6}
    | {"network.channels": (16, 24, 24, 24), "network.sharpen": 2.0, "unroll_depth": 3}
    | {"patch": "64x64", "steps": 600, "lr": 3e-3, "loss_knee": 0.03}
    | {"tv_start.strength": 0.35, "tv_start.iterations": 60},
    "demo-radial": _RADIAL
    | _MRI_RECIPE
    | {"unroll_depth": 3, "data.noise": _RADIAL["data.noise"]}
    | {"tv_start.strength": 0.35, "tv_start.iterations": 50},
    "smoke-cbct": _SMOKE,
    "smoke-mri": _MRI | _SMOKE,
    "smoke-radial": _RADIAL | _SMOKE | {"data.spokes": (40, 80)},
    "paper-cbct": _PAPER
    | {
        "patch": "8x384x384",
        "approximation": True,
        "batch_size": 1,
        "accumulation": 4,
        "start": "fdk",
        "operator.backend": "paper",
        "protocol": "paper_ct",
        "network.weights": "deepinv",
        "fit.lr": 2e-2,
        "data.phantoms": 42,
        "data.shape": (501, 501, 501),
        "data.detector": (972, 768),
        "data.views": (30, 50, 100),
        "tv.weight": 0.2,
        "pnp.weight": 10.0,
        "pnp.iterations": 40,
        "inr.steps": 25_000,
        "inr.lr": 1e-4,
        "inr.final_lr": 1e-8,
        "inr.levels": 16,
        "inr.features": 2,
        "inr.base_resolution": 16,
        "inr.resolution": 256,
        "inr.table_size": 2**21,
        "inr.rays": 2048,
    },
    "paper-mri": _PAPER
    | _SCANNER
    | {
        "modality": "mri",
        "patch": "8x128x128",
        "unroll_depth": 5,
        "batch_size": 4,
        "start": "adjoint",
        "inference.passes": 1,
        "fit.lr": 2.5e-2,
        "data.phantoms": 69,
        "data.test": 0.3,
        "data.shape": (256, 218, 170),
        "data.coils": 12,
        "data.centre_radius": 16,
        "tv.weight": 7.4e-4,
        "pnp.weight": 2e-6,
        "dpir.sigma_start": 5e-2,
        "inr.steps": 1000,
        "inr.lr": 1e-2,
        "inr.final_lr": 1e-2,
        "inr.features": 8,
        "inr.resolution": 80,
    },
}
