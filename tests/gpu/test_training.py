"""Training and reconstruction on a GPU, against the CPU."""

import numpy as np
import pytest
import torch

import unrollkit as uk
from tests.operators.cone_scenes import error
from tests.tiny import RECIPE, TINY
from unrollkit.data.phantoms import walnut
from unrollkit.data.simulate import add_noise, scanner
from unrollkit.training.optimiser import orthogonalised

pytestmark = pytest.mark.gpu
CASES = {
    "cbct": ("cbct", {}),
    "mri": ("mri", {}),
    "radial": ("radial", {}),
    "approximation": ("cbct", {"approximation": True, "inference.passes": 2}),
    "tiles": ("mri", {"checkpointing": "tiles", "patch": "8x16x16", "tile": "8x8x8"}),
    "2D": ("cbct", {"patch": "8x8", "method": "postprocess"}),
    "staged": ("cbct", RECIPE | {"method": "staged", "network.noise_input": True}),
    "tv": ("cbct", {"method": "tv"}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_run_scores_like_the_cpus(gpu, tmp_path, case):
    modality, changes = CASES[case]
    if modality == "radial":
        pytest.importorskip("finufft")
    ours, cpus = (
        uk.train(f"smoke-{modality}", out=tmp_path / name, device=device, **TINY | changes)
        for name, device in (("gpu", gpu), ("cpu", "cpu"))
    )
    assert ours.psnr == pytest.approx(cpus.psnr, abs=0.05)
    assert case == "tv" or ours.memory_kind.startswith(gpu)


@pytest.mark.parametrize("method", ["cbct", "tv", "auto"])
def test_a_reconstruction_is_the_cpus(gpu, method):
    ct, rng = scanner((16, 32, 32), (24, 48), 12), np.random.default_rng(0)
    y = add_noise(ct.A(walnut(ct.volume_shape, rng)[None, None]), 0.01, rng)
    ours, cpus = (uk.reconstruct(uk.Scan(each, ct), method) for each in (y.to(gpu), y))
    assert ours.x.device.type == gpu and ours.method == cpus.method
    assert error(ours.x.cpu(), cpus.x) < 5e-3


def test_muon_is_exact_where_the_user_allows_tf32(gpu, request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    generator = torch.Generator().manual_seed(0)
    u, _, v = torch.linalg.svd(torch.randn(64, 432, generator=generator), full_matrices=False)
    matrix = u * torch.logspace(0, -5, 64) @ v
    assert error(orthogonalised(matrix.to(gpu)).cpu().double(), orthogonalised(matrix.double())) < (
        1e-4 if gpu == "cuda" else 0.05
    )
