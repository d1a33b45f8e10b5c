"""The norm against dense eigenvalues, and its estimate for large scans on scaled-down ones."""

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator, eigsh

from tests.operators.astra_stand_in import StandIn
from tests.operators.cone_scenes import circle, rotated, with_vectors
from unrollkit.core.data_term import DataTerm
from unrollkit.operators import cost
from unrollkit.operators.cone_beam import norm
from unrollkit.operators.cone_beam.astra import create_projector
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.solvers import largest_eigenvalue


@pytest.mark.parametrize("basis_bytes", [2**31, 0], ids=["whole basis", "restarted"])
@pytest.mark.parametrize("filtered", [False, True])
def test_the_norm_of_astras_unmatched_pair(filtered, basis_bytes, monkeypatch):
    astra = pytest.importorskip("astra")
    pytest.importorskip("astra.experimental")
    geometry = circle(6, volume_shape=(4, 10, 10), detector_shape=(5, 9), pixel_size=1.3)
    stand_in, ct = StandIn(astra, monkeypatch), ConeBeam(geometry, "astra")
    projector = create_projector(astra, geometry)
    forward, back = (stand_in.matrix(projector, way).toarray() for way in (False, True))
    astra.projector3d.delete(projector)
    if filtered:
        columns = torch.tensor(forward.T).reshape(-1, 1, *geometry.projection_shape)
        forward = ct.ramp(columns).flatten(1).numpy().T
    expected = np.abs(np.linalg.eigvals(forward @ back)).max()
    monkeypatch.setattr(cost, "_BASIS_BYTES", basis_bytes)
    found = DataTerm(ct, 1, ct.volume_shape, np.inf if filtered else None).lipschitz
    assert found == pytest.approx(expected, rel=0.005)


def test_any_operator_may_be_unsymmetric():
    rng = np.random.default_rng(0)
    basis = np.eye(200) + 0.04 * rng.standard_normal((200, 200))
    matrix = torch.tensor(basis * np.linspace(0, 5, 200) @ np.linalg.inv(basis)).float()
    probe = torch.tensor(rng.random(200)).float()
    assert largest_eigenvalue(lambda x: matrix @ x, probe) == pytest.approx(5, rel=0.005)


def walnut(views):
    """Walnut-CBCT's cone, on 41³ voxels."""
    lengths = {"source_to_axis": 66, "source_to_detector": 199, "pixel_size": 1.87}
    return circle(
        views, volume_shape=(41,) * 3, voxel_size=1.25, detector_shape=(78, 62), **lengths
    )


def lifted(geometry, heights):
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5]] += np.reshape(heights, (-1, 1))
    return with_vectors(geometry, vectors)


@pytest.mark.parametrize(
    ("geometry", "kind", "quick"),
    [
        (walnut(4), "plain", True),
        (walnut(4), "ramp", True),
        (rotated(walnut(4), 0.7, -0.4, 3), "capped", True),
        (rotated(lifted(walnut(3), -12), 90, 0, 0), "plain", True),
        (lifted(walnut(3), -12), "capped", False),
        (lifted(walnut(5), np.linspace(-20, 20, 5)), "plain", False),
    ],
    ids=["plain", "ramp", "capped, tilted", "about y", "top mode off the plane", "helix"],
)
def test_a_large_scans_norm_is_a_little_above_the_true_one(geometry, kind, quick, monkeypatch):
    ct = ConeBeam(geometry)
    term = DataTerm(ct, 1, ct.volume_shape, {"plain": None, "capped": 1}.get(kind, 1000))

    def product(x):
        return term.normal(torch.tensor(x).reshape(1, *term.shape)).numpy()

    matrix = LinearOperator((41**3, 41**3), product, dtype=np.float32)
    start = np.random.default_rng(1).random(41**3, np.float32)
    (true,) = eigsh(matrix, 1, v0=start, tol=2e-3, return_eigenvectors=False)

    shapes, exact = [], norm.operator_norm
    monkeypatch.setattr(norm, "operator_norm", lambda *a: shapes.append(a[1]) or exact(*a))
    monkeypatch.setattr("unrollkit.operators.cone_beam.physics.LARGE_VOLUME", 40**3)
    monkeypatch.setattr(norm, "COARSE_VOXELS", 25**3)
    monkeypatch.setattr(norm, "BAND_VOXELS", 8)
    assert true <= term.lipschitz <= 1.06 * true
    assert (term.shape not in shapes) == quick
