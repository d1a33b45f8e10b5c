"""What the norm and the fit are said to cost, and when a fit is shared."""

import math

import pytest
import torch

from tests.operators.cone_scenes import circle, rotated, with_vectors
from unrollkit.core.approximation import solvers
from unrollkit.core.approximation.fit import fit_normal
from unrollkit.core.approximation.sharing import fit_serves
from unrollkit.core.data_term import DataTerm
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.cost import fit_cost, norm_cost
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.training.memory import TensorMeter


def scan(views=8, **changes):
    sizes = {"volume_shape": (8, 16, 16), "detector_shape": (20, 40), "pixel_size": 0.4}
    return circle(views, **sizes | changes)


def term(geometry):
    return DataTerm(ConeBeam(geometry), 1, geometry.volume_shape)


@pytest.mark.parametrize(
    "options",
    [None, {"probes": 6}, {"probes": 3, "factors": 2}, {"solver": "adam", "steps": 3}]
    + [{"solver": "adam", "steps": 3, "factors": 3, "batch_size": 2}],
    ids=["norm", "alternating", "two factors", "adam", "adam, three factors"],
)
@pytest.mark.parametrize("mri", [False, True])
def test_the_cost_is_that_of_a_metered_run(mri, options, monkeypatch):
    if mri:
        generator = torch.Generator().manual_seed(0)
        maps = torch.randn(1, 8, 16, 16, dtype=torch.cfloat, generator=generator)
        physics, facts = CartesianMRI(torch.rand(16, 16, generator=generator) < 0.4, maps), {}
    else:
        physics = ConeBeam(scan(detector_shape=(10, 20)))
        facts = {"pixels": math.prod(physics.geometry.projection_shape)}
    shape, calls, normal = (physics.channels, 8, 16, 16), [], physics.A_adjoint_A
    monkeypatch.setattr(physics, "A_adjoint_A", lambda x: calls.append(len(x)) or normal(x))
    monkeypatch.setattr(solvers, "_MOST_SWEEPS", 2)
    with TensorMeter() as meter:
        if options is None:
            assert DataTerm(physics, shape[0], shape[1:]).lipschitz
            cost = norm_cost(shape, **facts)
        else:
            fit_normal(physics, shape, **options)
            cost = fit_cost(shape, two_sided=mri, **facts, **options)
    assert cost.peak_bytes == pytest.approx(meter.peak, rel=0.25)
    assert sum(calls) == cost.calls if "steps" in (options or {}) else sum(calls) <= cost.calls


def test_a_fit_serves_a_recalibrated_scanner_and_no_other():
    own = term(scan())
    fitted = fit_normal(own.physics, own.shape, probes=32)
    vectors = rotated(scan(), 0.2, -0.1, 0.3).vectors.copy()
    vectors[:, 3:6] += 0.4 * vectors[:, 6:9]
    assert fit_serves(fitted, own, own)
    assert fit_serves(fitted, own, term(with_vectors(scan(), vectors)))
    others = scan(9), scan(pixel_size=0.42), rotated(scan(), 0, 0, 22), rotated(scan(), 20, 0, 0)
    for other in (*others, scan(volume_shape=(8, 16, 18))):
        assert not fit_serves(fitted, own, term(other))
