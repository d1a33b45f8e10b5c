import numpy as np
import pytest
import torch
from torch.testing import assert_close

from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box

SHAPE = (7, 10, 9)
BOXES = [
    Box((2, 3, 3), (2, 3, 4)),
    Box((0, 0, 0), (3, 1, 2)),
    Box((5, 6, 6), (2, 4, 3)),
    Box((1, 2, 0), (5, 7, 9)),
    Box((3, 0, 1), (1, 5, 5)),
]
FORMS = [
    {"two_sided": two_sided, "factors": factors, "symmetric": symmetric}
    for two_sided in (False, True)
    for factors in (1, 2)
    for symmetric in (False, True)
]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def random_form(two_sided=False, factors=1, symmetric=False):
    """An H on two channels, with its m and λ."""
    generator = np.random.default_rng(0)
    layout = (factors, 1 if two_sided else 2)
    m = generator.uniform(0.5, 1, (*layout, *SHAPE))
    spectra = generator.uniform(size=(*layout, 1 if two_sided else SHAPE[0], *SHAPE[1:]))
    kernels = np.fft.ifftn(spectra, axes=(-3, -2, -1))
    if two_sided:
        m = m * np.exp(2j * np.pi * generator.uniform(size=m.shape))
    else:
        kernels = kernels.real
    dtype = np.complex64 if two_sided else np.float32
    return NormalApproximation(m.astype(dtype), kernels.astype(dtype), symmetric), m, spectra


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_is_the_product_of_dense_matrices(form):
    approximation, m, spectra = random_form(**form)
    z, y, x = (np.exp(-2j * np.pi * np.outer(range(n), range(n)) / n) / n**0.5 for n in SHAPE)
    dft = np.kron(z, np.kron(y, x))
    dense = np.eye(len(dft))
    for modulation, spectrum in zip(m[::-1, 0], spectra[::-1, 0], strict=True):
        circulant = dft.conj().T * np.broadcast_to(spectrum, SHAPE).ravel() @ dft
        d = modulation.reshape(-1, 1)
        dense = (d.conj() * circulant * d.T if form["two_sided"] else d * circulant.real) @ dense
    if form["symmetric"]:
        dense = (dense + dense.conj().T) / 2
    volume = torch.randn(1, 2, *SHAPE)
    first, second = volume.numpy().reshape(2, -1)
    result = approximation(volume).numpy().reshape(2, -1)
    if form["two_sided"]:
        assert np.allclose(result[0] + 1j * result[1], dense @ (first + 1j * second), atol=1e-5)
    else:
        assert np.allclose(result[0], dense @ first, atol=1e-5)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_box_equals_the_zero_padded_volume(form):
    approximation = random_form(**form)[0]
    for box in BOXES:
        patch = torch.randn(2, 2, *box.shape)
        padded = box.crop(approximation(box.embed(patch, SHAPE)))
        assert_close(approximation.restrict(box)(patch), padded, atol=1e-5, rtol=0)


def test_ffts_are_at_most_twice_the_box(monkeypatch):
    sizes, rfftn = [], torch.fft.rfftn
    monkeypatch.setattr(torch.fft, "rfftn", lambda x, s: sizes.append(s) or rfftn(x, s))
    random_form()[0].restrict(BOXES[4])(torch.randn(1, 2, 1, 5, 5))
    assert sizes == [(2, 10, 9)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("two_sided", [False, True])
def test_round_trip(two_sided, tmp_path):
    approximation, m, _ = random_form(two_sided, symmetric=True)
    approximation.save(tmp_path)
    loaded, x = NormalApproximation.load(tmp_path), torch.randn(1, 2, *SHAPE)
    assert torch.equal(loaded(x), approximation(x))
    assert np.allclose(loaded.modulation.numpy(), m[0, 0])


def test_spectrum_is_centred():
    approximation, _, spectra = random_form(two_sided=True)
    assert np.allclose(approximation.spectrum.numpy(), np.fft.fftshift(spectra[0, 0]), atol=1e-6)


def test_wrong_shapes_are_refused():
    approximation = random_form()[0]
    with pytest.raises(UnrollkitError, match="batch, 2, 7, 10, 9"):
        approximation(torch.zeros(1, 1, *SHAPE))
    with pytest.raises(UnrollkitError, match="outside"):
        approximation.restrict(Box((6, 0, 0), (2, 2, 2)))
