import math

import numpy as np
import pytest
import torch
from deepinv.physics import LinearPhysics
from scipy.optimize import nnls
from skimage.restoration import denoise_tv_chambolle

import unrollkit as uk
from tests.tiny import TINY, samples, tiny
from unrollkit.core.data_term import DataTerm
from unrollkit.core.partition import Problem
from unrollkit.data.catalog import catalog
from unrollkit.data.simulate import scanner
from unrollkit.errors import Unavailable
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.search import climb
from unrollkit.reconstruct.tv import Tv, least_squares
from unrollkit.training.evaluate import score_scan
from unrollkit.training.methods.dpir import dpir, load_ram
from unrollkit.training.methods.encodings import HashedGrid
from unrollkit.training.methods.inr import integrate, voxel_means
from unrollkit.training.methods.pnp import plug_and_play
from unrollkit.training.selection import saved_method
from unrollkit.training.trial import run_trial


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


def denoising(y):
    identity = LinearPhysics(A=lambda x, **_: x, A_adjoint=lambda y, **_: y)
    return Problem(DataTerm.of(identity, y), y, y)


def test_tv_denoises_like_scikit_image():
    y = torch.randn(1, 1, 6, 7, 8, generator=torch.Generator().manual_seed(0))
    expected = denoise_tv_chambolle(y[0, 0].double().numpy(), 0.2, eps=1e-9, max_num_iter=3000)
    tv = Tv(denoising(y).term, y, start=y)
    actual = tv.solve(0.2 / tv.scale, 150)
    np.testing.assert_allclose(actual[0, 0], expected, atol=2e-3)


def test_least_squares_converges_to_scipys_nnls():
    ct = scanner((2, 3, 3), (5, 7), views=7)
    term = DataTerm(ct, 1, (2, 3, 3), non_negative=True)
    y = ct.A(torch.randn(1, *term.shape, generator=torch.Generator().manual_seed(0)))
    matrix = ct.A(torch.eye(18).view(18, *term.shape)).flatten(1).T
    expected, _ = nnls(matrix.double().numpy(), y.flatten().double().numpy())
    actual = least_squares(term, y, 600)
    np.testing.assert_allclose(actual.flatten(), expected, atol=2e-3)


def test_plug_and_play_relaxes_the_network():
    halve, y = Denoiser(tiny(), 1), torch.rand(1, 1, 8, 8, 8)
    halve.at_once = lambda x, *_: x / 2
    # With A = I every step lands on y, and α = 3 / (1 + 3).
    torch.testing.assert_close(plug_and_play(denoising(y), 3.0, halve, 4), y * (0.25 + 0.75 / 2))


def test_the_search_for_a_weight_finds_a_distant_peak_or_says_that_it_did_not():
    weight, bracketed = climb(lambda w: -(math.log(w / 0.09) ** 2), 1e-3, 2)
    assert bracketed and weight == pytest.approx(0.09, rel=0.2)
    assert not climb(lambda w: -w, 1, 2)[1]


@pytest.mark.parametrize("modality, naive, noise", [("cbct", "fdk", 0.01), ("mri", "rss", 0.12)])
def test_each_baseline_beats_the_direct_method(out, modality, naive, noise):
    def psnr(method):
        given = {"method": method, "inr.steps": 150, "data.noise": noise}
        return uk.train(f"smoke-{modality}", out=out, **TINY | given).psnr

    floor = psnr(naive)
    assert all(psnr(method) > floor for method in ("least_squares", "tv", "pnp", "inr"))


def test_least_squares_stops_where_validation_says(out):
    def run(iterations):
        changes = {"method": "least_squares", "least_squares.iterations": iterations}
        settings = tiny(**changes, data={"noise": 0.4})
        return run_trial(settings, catalog(settings), out, device="cpu")

    tuned = run("auto")
    assert tuned.val_psnr > run(30).val_psnr + 1
    assert tuned.psnr == pytest.approx(run(round(tuned.metrics["tuned_weight_6_views"])).psnr)


def test_tuned_tv_follows_the_noise_of_a_scan_unlike_validations(out):
    settings = tiny(method="tv", data={"noise": 0.02})
    record = run_trial(settings, catalog(settings), out, device="cpu")
    (noisy,) = samples(tiny(method="tv", data={"noise": 0.3}), out)
    fixed, following = (
        score_scan(saved_method(one, record, out, "cpu"), noisy).psnr
        for one in (settings.replace(tv={"follow_noise": False}), settings)
    )
    assert following > fixed + 1


def test_dpir_with_a_small_trained_denoiser_beats_its_start(out):
    settings = tiny(method="dpir", start="fdk", **{"dpir.iterations": 6})
    clean = samples(settings, out, "train")[0].read("target")[0].transpose(0, 1)
    clean = clean / clean.max()
    torch.manual_seed(0)
    layers = (
        torch.nn.Conv2d(1, 8, 3, padding=1),
        torch.nn.ReLU(),
        torch.nn.Conv2d(8, 1, 3, padding=1),
    )
    net = torch.nn.Sequential(*layers)

    def denoise(x, sigma):
        return x - sigma * net(x)

    optimiser = torch.optim.Adam(net.parameters(), 2e-2)
    for _ in range(150):
        optimiser.zero_grad()
        (denoise(clean + 0.2 * torch.randn_like(clean), 0.2) - clean).square().mean().backward()
        optimiser.step()
    (sample,) = samples(settings, out)

    def psnr(prior):
        return score_scan(lambda s: [dpir(s.problem, 0.5, prior, settings.dpir)], sample).psnr

    assert (
        psnr(denoise)
        > psnr(lambda x, sigma: x)
        > score_scan(lambda s: [s.problem.start], sample).psnr
    )


def test_ram_is_never_scored_with_random_weights(out, tmp_path, monkeypatch):
    settings = tiny(method="dpir")
    record = run_trial(settings, catalog(settings), out, device="cpu")
    assert (record.status, record.psnr) == ("skipped", None) and "dpir.weights" in record.reason
    torch.save({"other": torch.ones(1)}, tmp_path / "ram.pth")
    with pytest.raises(uk.UnrollkitError, match="lacks"):
        load_ram(str(tmp_path / "ram.pth"), "cpu")

    def offline(*args, **kwargs):
        raise OSError("no network")

    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", offline)
    with pytest.raises(Unavailable, match="could not be downloaded"):
        load_ram("deepinv", "cpu")


def test_ram_from_a_local_file_takes_real_and_complex_slices(tmp_path):
    from deepinv.models import RAM

    ram = RAM(pretrained=False).eval()
    torch.save(ram.state_dict(), tmp_path / "ram.pth")
    denoise = load_ram(str(tmp_path / "ram.pth"), "cpu")
    with torch.no_grad():
        for channels in (1, 2):
            x = torch.rand(2, channels, 16, 16)
            torch.testing.assert_close(denoise(x, 0.1), ram(x, sigma=0.1))


def test_the_inrs_rays_agree_with_the_projector():
    def blob(points):
        return torch.exp(-12 * (points - torch.tensor([0.3, -0.2, 0.1])).square().sum(1))

    ct = scanner((32, 40, 48), (12, 14), views=3)
    axes = [(2 * torch.arange(n) + 1) / n - 1 for n in (32, 40, 48)]
    expected = ct.A(blob(torch.cartesian_prod(*axes).flip(1)).view(1, 1, 32, 40, 48)).flatten()
    pixels = torch.cartesian_prod(*map(torch.arange, (12, 3, 14)))
    actual = integrate(blob, ct.geometry, pixels, torch.full((len(pixels), 64), 0.5))
    assert (actual - expected).norm() < 0.02 * expected.norm()


def test_voxels_get_the_fields_mean_and_not_its_central_value():
    means = voxel_means(lambda p: p[:, 0] ** 2 + 10 * p[:, 2], (2, 3, 1), "cpu")
    torch.testing.assert_close(means[:, 0, 0], torch.tensor([1 / 3 - 5, 1 / 3 + 5]))


def test_a_hashed_grid_interpolates_between_its_vertices():
    grid = HashedGrid(vertices=5, features=2, table_size=64)
    torch.nn.init.normal_(grid.table)
    a, b, between = grid(torch.tensor([[0, 0.5, -1], [0.5, 0.5, -1], [0.125, 0.5, -1]]))
    assert not torch.allclose(a, b)
    torch.testing.assert_close(between, 0.75 * a + 0.25 * b)
