"""The partitioned problem against equations 4, 12 and 13 written with dense matrices."""

from dataclasses import replace
from functools import partial

import pytest
import torch

from unrollkit.core.approximation.fit import fit_normal
from unrollkit.core.data_term import DataTerm
from unrollkit.core.inference import first_pass, second_pass
from unrollkit.core.iteration import unroll, unroll_proximal
from unrollkit.core.partition import Problem, partition
from unrollkit.core.tiling import Tiling
from unrollkit.data.simulate import scanner
from unrollkit.operators.box import Box
from unrollkit.operators.mri.cartesian import CartesianMRI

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
        self.term = term = DataTerm(
            physics, physics.channels, SHAPE, torch.inf if kind == "filtered" else None
        )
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

    def subproblem(self, noise=0.0, **changes):
        residual = self.term.gradient(self.truth, self.y)
        return partition(
            replace(self.term, **changes), BOX, BOX.crop(self.truth), BOX.crop(residual), noise
        )


@pytest.fixture(params=["plain", "filtered", "mri"], scope="module")
def scene(request):
    return Scene(request.param)


def test_gradient_is_that_of_equations_12_and_13(scene):
    A, y = scene.partitioned(scene.truth)
    expected = A.T @ scene.W @ (A @ scene.patch.flatten().double() - y)
    close(scene.subproblem().gradient(scene.patch), expected)


@pytest.mark.parametrize("paper_form", [True, False])
def test_both_forms_of_the_approximation(scene, paper_form):
    term = scene.term
    fitted = fit_normal(term.physics, term.shape, filtered=term.filtered, probes=4)
    H = scene.S @ dense(fitted, term.shape) @ scene.S.T
    A, y = scene.partitioned(scene.truth)
    p, c = scene.patch.flatten().double(), scene.S @ scene.truth.flatten().double()
    paper, increment = H @ p - A.T @ scene.W @ y, H @ (p - c) + A.T @ scene.W @ (A @ c - y)
    actual = scene.subproblem(approximation=fitted, paper_form=paper_form).gradient(scene.patch)
    close(actual, paper if paper_form else increment)
    assert (paper - increment).norm() > 0.01 * paper.norm()


def test_lipschitz_is_the_largest_eigenvalue(scene):
    expected = torch.linalg.eigvalsh(scene.A.T @ scene.W @ scene.A)[-1]
    assert scene.term.lipschitz == pytest.approx(float(expected), rel=0.02)


def halve(x):
    return x / 2


def test_unrolling_is_equation_4(scene):
    A, y = scene.partitioned(scene.truth)
    lipschitz = scene.term.lipschitz
    x = scene.patch.flatten().double()
    for _ in range(3):
        x = (x - 1.5 / lipschitz * A.T @ scene.W @ (A @ x - y)) / 2
    problem = scene.subproblem()
    close(unroll(halve, scene.patch, [problem], [1.5] * 3), x)


def test_conjugate_gradient_steps_minimise_over_their_krylov_space(scene):
    A, y = scene.partitioned(scene.truth)
    lipschitz, noise = scene.term.lipschitz, 0.01

    def proximal(z, damping):
        M = A.T @ scene.W @ A / lipschitz + damping * torch.eye(len(z))
        r = A.T @ scene.W @ (y - A @ z) / lipschitz
        K = torch.stack([r, M @ r, M @ M @ r], 1)
        return z + K @ torch.linalg.solve(K.T @ M @ K, K.T @ r)

    x = proximal(scene.patch.flatten().double(), 0.01 + (noise / 0.04) ** 2) / 2
    problem = scene.subproblem(noise)
    actual = unroll_proximal(halve, scene.patch, [problem], 1)
    close(actual, proximal(x, 0.02 + (noise / 0.015) ** 2))


def test_two_passes_are_algorithm_1(scene):
    start, eta = torch.randn_like(scene.truth), 1.5 / scene.term.lipschitz
    problem, R = Problem(scene.term, scene.y, start, 0.37), partial(unroll, step_sizes=[1.5] * 2)
    tiling = Tiling(SHAPE, (2, 3, 5), overlap=0)
    first = first_pass(R, halve, problem, tiling)
    second = second_pass(R, halve, problem, first, tiling)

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
