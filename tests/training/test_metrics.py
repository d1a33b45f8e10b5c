import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from unrollkit.errors import UnrollkitError
from unrollkit.training import metrics as _metrics
from unrollkit.training.metrics import score

rng = np.random.default_rng(0)
REFERENCE = (rng.random((26, 20, 15)) * np.linspace(1, 3, 26)[:, None, None]).astype("f4")
ESTIMATE = REFERENCE + rng.normal(0, 0.1, REFERENCE.shape).astype("f4")


def skimage_scores(estimate, reference, peak):
    return (
        peak_signal_noise_ratio(reference, estimate, data_range=peak),
        structural_similarity(reference, estimate, data_range=peak),
    )


def test_volume_and_fastmri():
    peak = REFERENCE.max()
    psnr, ssim = skimage_scores(ESTIMATE, REFERENCE, peak)
    assert score(ESTIMATE, REFERENCE, "volume") == pytest.approx((psnr, ssim), rel=1e-5)
    slices = [skimage_scores(a, b, peak)[1] for a, b in zip(ESTIMATE, REFERENCE, strict=True)]
    assert score(ESTIMATE, REFERENCE, "fastmri") == pytest.approx((psnr, np.mean(slices)), rel=1e-5)


@pytest.mark.parametrize("slices", [1, 3, 20])
def test_ssim_in_slabs_is_that_of_the_whole_volume(monkeypatch, slices):
    monkeypatch.setattr(_metrics, "_SSIM_VOXELS", slices * REFERENCE[0].size)
    expected = skimage_scores(ESTIMATE, REFERENCE, REFERENCE.max())
    assert score(ESTIMATE, REFERENCE, "volume") == pytest.approx(expected, rel=1e-6)


def test_calgary_drops_the_ends_and_ranges_each_slice():
    pairs = zip(ESTIMATE[5:21], REFERENCE[5:21], strict=True)
    expected = np.mean([skimage_scores(a, b, np.ptp([a, b])) for a, b in pairs], axis=0)
    assert score(ESTIMATE, REFERENCE, "calgary") == pytest.approx(tuple(expected), rel=1e-5)


def test_the_fixed_peak_reads_17_6_db_above_a_walnuts_own():
    reference = np.full((20, 20, 20), 0.066, "f4")
    estimate = np.full_like(reference, 9)
    estimate[4:16, 4:16, 4:16] = 0.066 * 1.1
    own, fixed = (score(estimate, reference, p)[0] for p in ("paper_ct", "paper_ct_fixed_peak"))
    assert own == pytest.approx(20, abs=1e-3) and fixed - own == pytest.approx(17.6, abs=0.05)


def test_nan_is_never_scored():
    with pytest.raises(UnrollkitError, match="NaN"):
        score(ESTIMATE * np.nan, REFERENCE, "volume")
