"""Whatever decides the numbers makes another trial, and nothing else does."""

import json
import shutil

import numpy as np
import pytest
import torch
from deepinv.physics import LinearPhysics

import unrollkit as uk
from tests.tiny import TINY, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import preparation
from unrollkit.training import trial
from unrollkit.training.identity import Hardware, trial_id


def test_a_changed_adjoint_is_another_run(tmp_path):
    def psnr(adjoint):
        physics = LinearPhysics(A=lambda x, **_: x.roll(2, 4), A_adjoint=adjoint)
        return uk.train(
            "smoke-cbct", out=tmp_path, physics=physics, method="least_squares", **TINY
        ).psnr

    assert psnr(lambda y, **_: y.roll(-2, 4)) > 10 + psnr(lambda y, **_: (y + y.roll(-2, 4)) / 2)


@pytest.mark.parametrize("other", [Hardware("cuda", "fp32"), Hardware("cpu", "bf16")])
def test_other_hardware_is_another_trial_and_each_finds_its_own_again(tmp_path, monkeypatch, other):
    ours, settings = Hardware("cpu", "fp32"), tiny(precision="auto", steps=1)
    monkeypatch.setattr(trial, "hardware_of", lambda _: ours)
    data, trials = catalog(settings), tmp_path / "trials"
    first = trial.run_trial(settings, data, tmp_path, device="cpu").trial_id

    def found(*available):
        return trial_id(settings, data.fingerprint, trials, lambda: available)

    assert found(ours) == found(ours, other) == first != found(other)
    second = found(other)
    (trials / second).mkdir()
    shutil.rmtree(trials / first)
    assert (found(ours), found(other)) == (first, second)


def test_astra_shares_no_cache_entry_with_the_matched_projectors(tmp_path):
    def keys(device, backend):
        settings = tiny(approximation=True, **{"operator.backend": backend})
        stages = preparation(settings, catalog(settings), tmp_path, device)
        return {job.key for stage in stages for job in stage}

    assert keys("cpu", "auto") == keys("cuda", "triton")
    assert not keys("cpu", "auto") & keys("cuda", "astra")


def test_a_result_from_other_code_is_said_to_be_and_rerun_keeps_it(tmp_path):
    first = uk.train("smoke-cbct", out=tmp_path, **TINY)
    path = first.model_path.with_name("result.json")
    stored = json.loads(path.read_text())
    path.write_text(json.dumps(stored | {"psnr": 1.0, "versions": {"code": "older"}}))
    with pytest.warns(UserWarning, match="another version"):
        assert uk.train("smoke-cbct", out=tmp_path, **TINY).psnr == 1.0
    (older := tmp_path / "cache/start/older/facts.json").parent.mkdir()
    older.write_text('{"scale": 1}')
    assert uk.train("smoke-cbct", out=tmp_path, rerun=True, **TINY).psnr == first.psnr
    assert json.loads((path.parent / "replaced/1/result.json").read_text())["psnr"] == 1.0
    assert older.exists(), "another version may be at work on its cache"


def test_a_users_channels_are_scored_each_and_not_by_their_norm(tmp_path):
    volumes = list(np.random.default_rng(0).random((3, 2, 8, 8, 8), "f4"))
    swapping = LinearPhysics(A=lambda x, **_: x, A_adjoint=lambda y, **_: y)
    (tmp_path / "swap.py").write_text("def solve(y, physics):\n    return y.flip(1)\n")
    changes = {"method": f"{tmp_path}/swap.py:solve", "data.noise": 0}
    run = uk.train("smoke-cbct", out=tmp_path, physics=swapping, volumes=volumes, **changes)
    truth = volumes[int(run.split["test"][0][-2:])]
    expected = 10 * np.log10(truth.max() ** 2 / np.mean((truth - truth[::-1]) ** 2))
    assert run.psnr == pytest.approx(expected, abs=1e-3)


def test_a_model_takes_the_operator_that_it_was_trained_with_and_fits_h_once(tmp_path, monkeypatch):
    from unrollkit.data.simulate import scanner
    from unrollkit.reconstruct import problem

    ct, fits, fit = scanner((8, 16, 16), (12, 24), 6), [], problem.fit_normal
    run = uk.train("smoke-cbct", out=tmp_path, physics=ct, approximation=True, **TINY)
    monkeypatch.setattr(problem, "fit_normal", lambda *a, **k: fits.append(1) or fit(*a, **k))
    model, y = uk.load(run.model_path), ct.A(torch.rand(1, 1, 8, 16, 16))
    assert torch.equal(model.reconstruct(y, ct), model.reconstruct(y, ct)) and len(fits) == 1
    other = uk.ConeBeam(ct.geometry.select(slice(5)))
    model.reconstruct(y[:, :, :, :5], other)
    assert len(fits) == 2


def test_no_scan_is_scored_against_itself():
    with pytest.raises(uk.UnrollkitError, match="against itself"):
        catalog(tiny("mri", **{"data.rates": [1, 4], "data.noise": 0}))
