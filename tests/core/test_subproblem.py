"""The partitioned problem against equations 4, 12 and 13 written with dense matrices."""

from types import SimpleNamespace

import pytest
import torch

from tests.tiny import tiny
from unrollkit.core.approximation.fit import fit_normal
from unrollkit.core.inference import two_passes
from unrollkit.core.iteration import unroll
from unrollkit.core.subproblem import DataStep
from unrollkit.data.simulate import scanner
from unrollkit.operators.box import Box
from unrollkit.operators.data_term import DataTerm
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.reconstruct.problem import Problem

SHAPE, BOX = (4, 6, 5), Box((1, 2, 0), (2, 3, 4))


def dense(operator, shape):
    basis = torch.eye(torch.Size(shape).numel()).view(-1, *shape)
    return operator(basis).flatten(1).T.double()


def close(actual, expected):
    assert (actual.flatten() - expected.flatten()).norm() < 1e-4 * expected.norm()


class Scene:
    def __init__(self, kind):
        torch.manual_seed(0)
        if kind == "mri":
            maps = torch.randn(2, *SHAPE, dtype=torch.complex64)
            physics = CartesianMRI(torch.rand(SHAPE[1:]) < 0.5, maps)
        else:
            physics = scanner(SHAPE, (7, 9), views=3)
        self.term = term = DataTerm(physics, physics.channels, SHAPE, filtered=kind == "filtered")
        self.truth = torch.randn(1, *term.shape)
        self.y = physics.A(self.truth + 0.3 * torch.randn(1, *term.shape))
        self.A, self.S = dense(physics.A, term.shape), dense(BOX.crop, term.shape)
        self.W = dense(physics.ramp if term.filtered else lambda y: y, self.y.shape[1:])
        self.patch = torch.randn(1, term.channels, *BOX.shape)

    def partitioned(self, context):
        """Ã and ỹ of equation 13."""
        outside = torch.eye(self.S.shape[1]) - self.S.T @ self.S
        y = self.y.flatten() - self.A @ outside @ context.flatten().double()
        return self.A @ self.S.T, y

    def subproblem(self, step):
        residual = self.term.gradient(self.truth, self.y)
        return step.subproblem(BOX, BOX.crop(self.truth), BOX.crop(residual))


@pytest.fixture(params=["plain", "filtered", "mri"], scope="module")
def scene(request):
    return Scene(request.param)


def test_gradient_is_that_of_equations_12_and_13(scene):
    A, y = scene.partitioned(scene.truth)
    expected = A.T @ scene.W @ (A @ scene.patch.flatten().double() - y)
    close(scene.subproblem(DataStep(scene.term, 1.0)).gradient(scene.patch), expected)


@pytest.mark.parametrize("paper_form", [True, False])
def test_both_forms_of_the_approximation(scene, paper_form):
    term = scene.term
    fitted = fit_normal(term.physics, term.shape, filtered=term.filtered, probes=4)
    H = scene.S @ dense(fitted, term.shape) @ scene.S.T
    A, y = scene.partitioned(scene.truth)
    p, c = scene.patch.flatten().double(), scene.S @ scene.truth.flatten().double()
    paper, increment = H @ p - A.T @ scene.W @ y, H @ (p - c) + A.T @ scene.W @ (A @ c - y)
    actual = scene.subproblem(DataStep(term, 1.0, fitted, paper_form)).gradient(scene.patch)
    close(actual, paper if paper_form else increment)
    assert (paper - increment).norm() > 0.01 * paper.norm()


def test_lipschitz_is_the_largest_eigenvalue(scene):
    expected = torch.linalg.eigvalsh(scene.A.T @ scene.W @ scene.A)[-1]
    assert scene.term.lipschitz("cpu") == pytest.approx(float(expected), rel=0.02)


def halving(settings):
    def halve(x, *_):
        return x / 2

    return SimpleNamespace(settings=settings, at_once=halve, prior=lambda *_: halve)


def test_unrolling_is_equation_4(scene):
    A, y = scene.partitioned(scene.truth)
    settings, lipschitz = tiny(unroll_depth=3, step_size=1.5), scene.term.lipschitz("cpu")
    x = scene.patch.flatten().double()
    for _ in range(3):
        x = (x - 1.5 / lipschitz * A.T @ scene.W @ (A @ x - y)) / 2
    problem = scene.subproblem(DataStep(scene.term, lipschitz))
    close(unroll(lambda x: x / 2, scene.patch, [problem], settings), x)


def test_conjugate_gradient_steps_minimise_over_their_krylov_space(scene):
    A, y = scene.partitioned(scene.truth)
    lipschitz, noise = scene.term.lipschitz("cpu"), 0.01

    def proximal(z, damping):
        M = A.T @ scene.W @ A / lipschitz + damping * torch.eye(len(z))
        r = A.T @ scene.W @ (y - A @ z) / lipschitz
        K = torch.stack([r, M @ r, M @ M @ r], 1)
        return z + K @ torch.linalg.solve(K.T @ M @ K, K.T @ r)

    x = proximal(scene.patch.flatten().double(), 0.01 + (noise / 0.04) ** 2) / 2
    problem = scene.subproblem(DataStep(scene.term, lipschitz, noise=noise))
    actual = unroll(lambda x: x / 2, scene.patch, [problem], tiny(unroll_depth=1, data_step="cg"))
    close(actual, proximal(x, 0.02 + (noise / 0.015) ** 2))


def test_two_passes_are_algorithm_1(scene):
    settings = tiny(patch="2x3x5", unroll_depth=2, **{"inference.overlap": 0})
    lipschitz = scene.term.lipschitz("cpu")
    start, eta = torch.randn_like(scene.truth), settings.step_size / lipschitz
    problem = Problem(scene.y, start, 0.37, DataStep(scene.term, lipschitz))
    first, second = two_passes(halving(settings), problem, 2)

    def solve(A, y, x):
        for _ in range(2):
            x = (x - eta * A.T @ scene.W @ (A @ x - y)) / 2
        return x

    context = solve(scene.A, scene.y.flatten(), start.flatten().double())
    close(first, context)
    for box in (Box((z, y, 0), (2, 3, 5)) for z in (0, 2) for y in (0, 3)):
        S = dense(box.crop, scene.term.shape)
        y = scene.y.flatten() - scene.A @ (context - S.T @ S @ context)
        close(box.crop(second), solve(scene.A @ S.T, y, box.crop(start).flatten().double()))
