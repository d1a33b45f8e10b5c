"""TV's proximal operator. Numba computes it in float32 on a CPU, and torch otherwise."""

import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

from unrollkit.operators.tv_prox import TvProx


@pytest.mark.parametrize("shape", [(1, 70, 9, 11), (2, 5, 8, 7), (2, 1, 6, 1)])
@pytest.mark.parametrize("non_negative", [False, True])
def test_the_kernels_agree_with_torch(shape, non_negative):
    v = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0))
    fused, plain = (TvProx(x, 0.3, non_negative) for x in (v, v.double()))
    assert fused.fused and not plain.fused
    for _ in range(2):
        torch.testing.assert_close(fused(v), plain(v.double()).float())


def test_it_converges_to_scikit_images_result():
    v = torch.rand(1, 1, 6, 7, 8, generator=torch.Generator().manual_seed(0))
    expected = denoise_tv_chambolle(v[0, 0].double().numpy(), 0.05, eps=0, max_num_iter=3000)
    found = TvProx(v, 0.05, False, steps=1000)(v)[0, 0]
    assert abs(found.numpy() - expected).max() < 1e-3 < (found - v).abs().mean()
