"""One recipe for each modality, and the presets: how large a run is, or that it is the paper's."""

from typing import Any

DEFAULT_PRESET = "demo-cbct"

#: Ordered subsets are CT's alone.
_FISTA = {"tv.solver": "fista", "tv.iterations": 150, "tv_start.solver": "fista"}

_KSPACE = _FISTA | {
    "unroll_depth": 3,
    "data_step": "cg",
    "data.simulation": "scanner",
    "data.cropped": 0.0,
    "tv_start.strength": 0.35,
    "inr.features": 8,
    "inr.lr": 1e-2,
    "inr.steps": 100,
}

#: Where each modality's defaults differ from the declared ones, which are CT's.
RECIPES: dict[str, dict[str, Any]] = {
    "cbct": {},
    "mri": _KSPACE
    | {
        "patch": "64x64",
        "filtered": False,
        "lr": 3e-3,
        "loss_knee": 0.03,
        "data.shape": (16, 64, 64),
        "data.noise": 0.25,
        "data.generated": 48,
        "data.zoomed": 0.6,
        "network.channels": (16, 24, 24, 24),
        "network.sharpen": 2.0,
        "tv_start.iterations": 60,
    },
    "radial": _KSPACE
    | {
        "steps": 200,
        "lr": 4e-3,
        "data.shape": (32, 48, 48),
        "data.noise": 0.005,
        "data.coils": 4,
        "network.channels": (16, 32, 48, 64),
        "network.sharpen": 4.0,
        "tv_start.iterations": 50,
        "fit.probes": 32,
    },
    "custom": _FISTA
    | {"filtered": False, "data.generated": 0, "tv_start.strength": 0.5, "tv_start.iterations": 25},
}

_SMOKE = {
    "patch": "8x16x16",
    "steps": 20,
    "unroll_depth": 2,
    "save_interval": 1,
    "network.channels": (8, 8, 16, 16),
    "data.phantoms": 4,
    "data.generated": 0,
    "data.shape": (16, 32, 32),
    "data.detector": (24, 48),
    "data.views": (8, 12),
    "data.spokes": (40, 80),
    "data.coils": 3,
    "data.centre_radius": 3,
    "least_squares.iterations": 10,
    "tv_start.iterations": 6,
    "tv.iterations": 20,
    "pnp.iterations": 3,
    "dpir.iterations": 2,
    "inr.steps": 40,
    "inr.lr": 1e-2,
    "inr.resolution": 16,
    "inr.rays": 256,
    "fit.probes": 16,
}

#: Appendices A and B of the paper. docs/paper.md lists the choices made where it is silent.
_PAPER = {
    "filtered": False,
    "data_step": "gradient",
    "step_size": 0.99,
    "outer_skip": False,
    "non_negative": False,
    "flips": False,
    "steps": 100_000,
    "loss": "mse",
    "optimiser": "adam",
    "lr": 1e-4,
    "decay": 1.0,
    "final_lr": 1e-8,
    "beta2": 0.999,
    "clip_norm": None,
    "average": 0.0,
    "precision": "fp32",
    "padding": 16,
    "save_interval": 600,
    "validate_every": 10_000,
    "data.varied": False,
    "data.generated": 0,
    "data.oversampling": 1,
    "network.channels": (64, 128, 256, 512),
    "network.blocks": 4,
    "network.init": "deepinv",
    "network.sigma": 0.03,
    "network.sharpen": 1.0,
    "network.noise_input": False,
    "network.remove_phase": False,
    "fit.form": "paper",
    "fit.solver": "adam",
    "inference.overlap": 0.5,
    "least_squares.iterations": 30,
    "tv.solver": "fista",
    "tv.iterations": 1000,
    "dpir.iterations": 20,
    "dpir.weight": 1 / 0.23,
    "dpir.weights": "deepinv",
    "inr.hidden": 64,
}

_PAPER_CT = {
    "patch": "8x384x384",
    "unroll_depth": 3,
    "approximation": True,
    "batch_size": 1,
    "accumulation": 4,
    "start": "fdk",
    "inference.passes": 2,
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
}

_PAPER_MRI = {
    "patch": "8x128x128",
    "unroll_depth": 5,
    "batch_size": 4,
    "start": "adjoint",
    "fit.lr": 2.5e-2,
    "data.phantoms": 69,
    "data.test": 0.3,
    "data.shape": (256, 218, 170),
    "data.rates": (5, 10),
    "data.coils": 12,
    "data.centre_radius": 16,
    "tv.weight": 7.4e-4,
    "pnp.weight": 2e-6,
    "dpir.sigma_start": 5e-2,
    "inr.steps": 1000,
    "inr.final_lr": 1e-2,
    "inr.resolution": 80,
}

PRESETS: dict[str, dict[str, Any]] = {
    "demo-cbct": {"modality": "cbct"},
    "demo-mri": {"modality": "mri"},
    "demo-radial": {"modality": "radial"},
    "smoke-cbct": {"modality": "cbct"} | _SMOKE | {"tv.iterations": 10},
    "smoke-mri": {"modality": "mri"} | _SMOKE,
    "smoke-radial": {"modality": "radial"} | _SMOKE,
    "paper-cbct": {"modality": "cbct"} | _PAPER | _PAPER_CT,
    "paper-mri": {"modality": "mri"} | _PAPER | _PAPER_MRI,
}
