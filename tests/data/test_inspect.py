import numpy as np
import pytest
from PIL import Image

from tests.data.layouts import centred_fft, coil_images, write_walnuts
from tests.data.writers import body, write_dicom_series, write_hdf5
from unrollkit.cli.inspect import run
from unrollkit.errors import UnrollkitError
from unrollkit.io.volumes import read_volume


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def printed(path, out=None):
        assert run(str(path), out) == 0
        return " ".join(capsys.readouterr().out.split())

    return printed


def test_a_series_is_described_and_drawn(tmp_path, inspect):
    write_dicom_series(tmp_path / "$head_$", body())
    text = inspect(tmp_path / "$head_$")
    for fact in ("DICOM CT", "9×18×22", "1.5×0.7×0.9 mm", "Hounsfield units", "target yes"):
        assert fact in text
    assert np.asarray(Image.open(tmp_path / "$head_$-inspect.png").convert("L")).std() > 50


def test_kspace_and_ct_say_whether_they_can_be_a_target(tmp_path, inspect):
    lines = np.isin(range(20), [0, 5, 9, 10, 11, 15])
    kspace = centred_fft(coil_images(shape=(3, 18, 20))[0], (2, 3)).swapaxes(0, 1)
    write_hdf5(tmp_path / "a.h5", kspace * lines)
    text = inspect("a.h5", "a.png")
    assert "[slice, coil, kx, ky] = 3×4×18×20" in text
    assert "target no. It is undersampled, to 30.0%" in text
    text = inspect(write_walnuts(tmp_path, 1, views=8, side=6)[0])
    assert "line integrals from" in text and "target yes" in text
    assert {path.name for path in tmp_path.glob("*.png")} == {"a.png", "Walnut1-inspect.png"}


def test_no_file_is_replaced_and_previews_do_not_join_the_slices(tmp_path, inspect):
    slices = (body()[3:6] + 1000).astype("u2")
    for number, plane in enumerate(slices):
        Image.fromarray(plane).save(f"{number}.png")
    mine = tmp_path / f"{tmp_path.name}-inspect.png"
    mine.write_text("mine")
    assert "-inspect-2.png" in inspect(".") and "-inspect-3.png" in inspect(".")
    for out, message in {"0.png": "exists", "a.npy": "end its name in .png"}.items():
        with pytest.raises(UnrollkitError, match=message):
            inspect(".", out)
    assert mine.read_text() == "mine"
    np.testing.assert_array_equal(read_volume(tmp_path), slices)


def test_headers_are_shown_even_if_the_values_cannot_be_read(tmp_path, inspect, capsys):
    np.save("a.npy", np.full((3, 4, 5), np.nan))
    with pytest.raises(UnrollkitError, match="60 NaN"):
        inspect("a.npy")
    assert "3×4×5" in capsys.readouterr().out and not list(tmp_path.glob("*.png"))


def test_a_description_without_its_images(real_data, inspect):
    text = inspect(real_data / "public_formats" / "nikon" / "settings.xtekct")
    assert "76.71925" in text and "target no" in text
