import ismrmrd
import numpy as np
import pytest

from tests.data.layouts import centred_fft, coil_images
from tests.data.writers import ismrmrd_xml, readout, write_ismrmrd
from unrollkit.errors import UnrollkitError
from unrollkit.io.discover import discover
from unrollkit.io.scans import read_scan

IMAGES, MAGNITUDE = coil_images(shape=(3, 14, 9), coils=2)
HYBRID, KSPACE = centred_fft(IMAGES, (2, 3)), centred_fft(IMAGES, (1, 2, 3))
XML = ismrmrd_xml((14, 9, 1), (28, 27, 4))
JUNK = np.full((2, 14), 1e3)


def scan_of(folder, xml, readouts):
    write_ismrmrd(folder / "a.h5", xml, readouts)
    scan, (source,) = read_scan(folder / "a.h5"), discover(folder)
    assert source.has_target == (scan.target is not None)
    return scan, scan.y[0, 0].numpy() + 1j * scan.y[0, 1].numpy()


def test_slices_go_by_position_and_averages_are_taken(tmp_path):
    lines = [readout(JUNK[:, :5], ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    lines += [readout(JUNK, ismrmrd.ACQ_IS_NAVIGATION_DATA, step1=4)]
    for number, x in enumerate([0, 2, 1]):
        lines += [
            readout(HYBRID[:, x, :, k], None, 6 * x, slice=number, step1=k) for k in range(1, 9)
        ]
        for average, error in enumerate((-7, 7)):
            lines += [
                readout(HYBRID[:, x, :, 0] + error, None, 6 * x, slice=number, average=average)
            ]
    scan, _ = scan_of(tmp_path, XML, lines)
    np.testing.assert_allclose(scan.target[0, 0], MAGNITUDE, atol=1e-3)
    assert scan.voxel_size == (6, 2, 3) and "left out: 2" in scan.notes[0]


def test_a_3d_scan(tmp_path):
    lines = [readout(KSPACE[:, k, :, j], step1=j, step2=k) for k, j in np.ndindex(3, 9)]
    scan, _ = scan_of(tmp_path, ismrmrd_xml((14, 9, 3), (28, 27, 12)), lines)
    np.testing.assert_allclose(scan.target[0, 0], MAGNITUDE.transpose(1, 2, 0), atol=1e-3)
    assert scan.voxel_size == (2, 3, 4)


def test_partial_fourier_and_an_asymmetric_echo_stay_centred(tmp_path):
    centre = "<kspace_encoding_step_1><center>2</center></kspace_encoding_step_1>"
    xml = ismrmrd_xml((14, 9, 1), (28, 27, 4), more=f"<encodingLimits>{centre}</encodingLimits>")
    lines = [readout(HYBRID[:, 1, 3:, k], centre=4, step1=k - 2) for k in range(2, 9)]
    scan, y = scan_of(tmp_path, xml, lines)
    np.testing.assert_array_equal(y[:, 0], np.pad(HYBRID[:, 1, 3:, 2:], [(0, 0), (3, 0), (2, 0)]))
    assert "partial Fourier" in scan.notes[-1]


@pytest.mark.parametrize(("mode", "factor"), [("embedded", 1), ("separate", 100)])
def test_calibration_lines_count_only_if_they_are_of_the_same_scan(tmp_path, mode, factor):
    more = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    lines = [readout(HYBRID[:, 1, :, k], step1=k) for k in (0, 3, 4, 5, 8)]
    lines += [readout(factor * HYBRID[:, 1, :, 2], ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, step1=2)]
    scan, y = scan_of(tmp_path, ismrmrd_xml((14, 9, 1), (28, 27, 4), more=more), lines)
    kept = np.isin(range(9), [0, 3, 4, 5, 8, 2 if mode == "embedded" else 0])
    np.testing.assert_array_equal(y[:, 0], HYBRID[:, 1] * kept)
    assert scan.target is None


def test_echoes_of_several_slices_must_be_chosen(tmp_path):
    lines = [
        readout(HYBRID[:, x, :, k] / (1 + echo), slice=x, step1=k, contrast=echo)
        for echo, x, k in np.ndindex(2, 2, 9)
    ]
    with pytest.raises(UnrollkitError, match=r"`axes: \[0, slice, coil, kx, ky\]`"):
        scan_of(tmp_path, XML, lines)
    (tmp_path / "a.layout.yaml").write_text("axes: [1, slice, coil, kx, ky]")
    target = read_scan(tmp_path / "a.h5").target[0, 0]
    np.testing.assert_allclose(target, MAGNITUDE[:2] / 2, atol=1e-3)


@pytest.mark.parametrize(
    ("xml", "line", "message"),
    [
        (XML.replace("cartesian", "radial"), {}, "radial, but its readouts carry no trajectory"),
        (XML.replace("cartesian", "epi"), {}, r"not plain Cartesian \(epi\)"),
        (XML, {"step1": 9}, "line 9 in an encoded matrix of 9"),
        (XML.replace("<y>9<", "<y>9000<"), {}, "4,096"),
        (XML[:-20], {}, "damaged"),
    ],
)
def test_what_is_not_read(tmp_path, xml, line, message):
    with pytest.raises(UnrollkitError, match=message):
        scan_of(tmp_path, xml, [readout(JUNK, **line)])


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("ismrmrd/acqDataBrainSim100.h5", (256, 141.187)),
        ("matlab/se_t1_sag_data.mat", (151.586, 30.838)),
    ],
)
def test_public_kspace(real_data, name, figures):
    scan = read_scan(real_data / "public_formats" / name)
    assert scan.target.shape[2:] == (1, 256, 256) and scan.voxel_size is None
    assert (scan.target.max(), scan.target.mean()) == pytest.approx(figures, abs=1e-3)
