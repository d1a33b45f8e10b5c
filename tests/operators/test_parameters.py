"""deepinv's parameter protocol, against operators that are built with those parameters."""

import deepinv as dinv
import pytest
import torch

import unrollkit as uk
from unrollkit.data.simulate import scanner

SHAPE, BOX = (3, 8, 6), uk.Box((1, 2, 0), (2, 3, 4))


def draw(kind):
    maps = torch.randn(2, *SHAPE, dtype=torch.cfloat)
    if kind is uk.CartesianMRI:
        return {"mask": (torch.rand(SHAPE[1:]) < 0.5).float(), "coil_maps": maps}
    return {"trajectory": 6 * torch.rand(50, 2) - 3, "coil_maps": maps}


@pytest.mark.parametrize("kind", [uk.CartesianMRI, uk.NonCartesianMRI])
@pytest.mark.parametrize("on_box", [False, True])
@pytest.mark.parametrize("method", ["A", "A_adjoint", "A_adjoint_A", "update"])
def test_a_new_parameter_holds_from_that_call_on(kind, on_box, method):
    torch.manual_seed(0)
    cut = (lambda physics: uk.restrict(physics, BOX)) if on_box else lambda physics: physics
    given = draw(kind)
    physics, x = cut(kind(**given)), torch.randn(1, 2, *(BOX.shape if on_box else SHAPE))
    for name, value in draw(kind).items():
        physics.A_adjoint_A(x)  # Whatever it keeps must not be used again.
        expected = cut(kind(**(given := given | {name: value})))
        if method == "update":
            physics.update(**{name: value})
        else:
            data = torch.randn_like(expected.A(x)) if method == "A_adjoint" else x
            found = getattr(physics, method)(data, **{name: value})
            torch.testing.assert_close(found, getattr(expected, method)(data))
        normal = expected.A_adjoint(expected.A(x))
        assert (physics.A_adjoint_A(x) - normal).norm() < 1e-3 * normal.norm()


def test_a_mask_of_deepinvs_generator_and_a_noise_level_are_taken():
    mri, x = (
        uk.CartesianMRI(torch.ones(32, 32), torch.ones(1, 2, 32, 32)),
        torch.rand(1, 2, 2, 32, 32),
    )
    mri.set_noise_model(dinv.physics.GaussianNoise(0.0))
    given = dinv.physics.generator.RandomMaskGenerator((2, 32, 32), acceleration=4).step()
    noise = mri(x, sigma=0.5, **given) - mri.A(x)
    assert torch.equal(mri.mask, given["mask"][0, 0].bool())
    assert noise.std() == pytest.approx(0.5, rel=0.1)
    with pytest.raises(uk.UnrollkitError, match="shape of the last two axes"):
        mri.update(mask=torch.stack([given["mask"], 1 - given["mask"]]))


def test_an_unknown_keyword_is_refused():
    ct, mri = scanner(SHAPE, (6, 9), 3), uk.CartesianMRI(**draw(uk.CartesianMRI))
    for whole in (ct, mri):
        x = torch.ones(1, whole.channels, *SHAPE)
        part = uk.partition(whole.A(x), whole, BOX, x).physics
        for physics, v in ((whole, x), (whole.restrict(BOX), BOX.crop(x)), (part, BOX.crop(x))):
            for call in (physics, physics.A, physics.A_adjoint_A):
                with pytest.raises(uk.UnrollkitError, match="has no parameter masks"):
                    call(v, masks=torch.ones(SHAPE[1:]))


@pytest.mark.parametrize("unit", [2 * torch.pi / 48, 1 / 48])
def test_a_trajectory_in_other_units_is_refused(unit):
    turn = torch.linspace(0, 60, 900)
    spiral = 0.4 * turn[:, None] * torch.stack([turn.cos(), turn.sin()], 1)
    maps = torch.ones(1, 1, 48, 48)
    with pytest.raises(uk.UnrollkitError, match="cycles per field of view"):
        uk.NonCartesianMRI(unit * spiral, maps)
    assert len(uk.NonCartesianMRI(unit * spiral, maps, centre_only=True).trajectory) == 900


def test_constants_that_require_a_gradient_and_crops_past_the_edge_are_refused():
    with pytest.raises(uk.UnrollkitError, match="requires a gradient"):
        uk.CartesianMRI(torch.ones(SHAPE[1:]), torch.ones(1, *SHAPE, requires_grad=True))
    with pytest.raises(uk.UnrollkitError, match="reaches outside"):
        BOX.crop(torch.ones(1, 1, 3, 4, 6))
