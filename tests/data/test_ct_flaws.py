"""The simulated flaws of a CT scanner, measured back from the views."""

import numpy as np
import pytest
import torch

from unrollkit.data import simulate
from unrollkit.data.catalog import catalog
from unrollkit.data.ct_flaws import Flaws
from unrollkit.data.modalities import simulator
from unrollkit.settings.resolve import resolve

CT = simulate.scanner((16, 16, 16), (24, 28), 24)


@pytest.fixture(scope="module")
def ball():
    axis = torch.linspace(-1, 1, 32)
    return torch.exp(-8 * (axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2))


def views(ball, **flaws):
    return Flaws(**{"noise": 0} | flaws).views(ball, CT, np.random.default_rng(0))[0, 0]


def test_no_flaw_gives_the_ideal_views(ball):
    torch.testing.assert_close(views(ball), simulate.project(ball, CT)[0, 0])


def test_wobble_moves_the_shadow_by_that_many_pixels(ball):
    profiles = views(ball, wobble=0.3).sum(0)
    columns = profiles @ (torch.arange(28) - 13.5) / profiles.sum(1)
    assert columns.square().mean().sqrt() == pytest.approx(0.3, rel=0.4)


def test_drift_is_smooth_and_of_the_stated_size(ball):
    ideal = views(ball)
    error = views(ball, drift=0.05) - ideal
    assert 0.045 < error.norm() / ideal.norm() < 0.065
    assert error.diff(dim=2).norm() < 0.4 * error.norm() < error.diff(dim=1).norm()


def test_each_object_gets_its_own_scanner_and_a_target_that_explains_its_views():
    changes = {"data.simulation": "scanner", "data.noise": 0.12, "data.generated": 12}
    settings, errors = resolve("smoke-cbct", changes | {"data.views": [8]}), []
    for seed, item in enumerate(catalog(settings).generated):
        own, rng = settings.replace(**item.changes), np.random.default_rng(seed)
        (scan,) = simulator(own.modality).measure(own, item, rng, "cpu")
        errors.append(float((scan.physics.A(scan.target) - scan.y).norm() / scan.y.norm()))
    assert 2 * min(errors) < max(errors) < 0.2
