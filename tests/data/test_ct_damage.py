"""Cut and altered files give the right value or an UnrollkitError, in bounded time and memory."""

import re
import time
import tracemalloc

import numpy as np
import pytest

from tests.data import ct_files
from tests.operators.ellipsoids import body, orbit, project
from unrollkit.errors import UnrollkitError
from unrollkit.io.ct.scans import open_ct_scan

# Too few for the search for the axis, which would take most of the time.
ANGLES = np.array([11.5, 52.5, 93.5, 134.5])
NUMBER = re.compile(rb"[-+]?[0-9][0-9.]*(?:e[-+]?[0-9]+)?")
WILD = [b"nan", b"inf", b"1e308", b"-1e308", b"1e-300", b"0", b"-7", b"9" * 30, b"4000", b""]


def with_table(key, table):
    def write(folder, angles):
        images = ct_files.counts(project(body(), orbit(angles), ct_files.DETECTOR))
        np.savetxt(folder / "table.txt", table(angles), "%.9f")
        ct_files.write_images(folder, images, **{key: "table.txt"})
        return folder / "table.txt"

    return write


def description(folder, angles):
    return with_table("angles", np.array)(folder, angles).with_name("scan.yaml")


TEXTS = {
    "description": description,
    "angles": with_table("angles", np.array),
    "vectors": with_table("vectors", orbit),
    "Nikon": ct_files.write_nikon,
    "SkyScan": ct_files.write_skyscan,
    "RTK": ct_files.write_rtk,
}
BINARIES = {"NXtomo": ct_files.write_nxtomo, "Data Exchange": ct_files.write_data_exchange}


def outcome(file, content):
    """The line integrals and vectors with `content` in `file`; None if they are refused."""
    file.write_bytes(content)
    scan = file.parent if file.suffix == ".txt" else file
    if file.suffix in (".xtekct", ".log", ".nx", ".h5"):
        scan = ct_files.describe(file.parent, projections=file.name, axis_offset=0)
    start = time.process_time()
    tracemalloc.start()
    try:
        read = open_ct_scan(scan).read()
    except UnrollkitError:
        return None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 100e6 and time.process_time() - start < 10
    assert np.isfinite(read.values).all()
    return read.values, read.geometry.vectors


def is_right_or_refused(found, clean):
    pairs = zip(found or clean, clean, strict=True)
    return all(a.shape == b.shape and np.allclose(a, b, atol=1e-6) for a, b in pairs)


@pytest.mark.parametrize("name", [*TEXTS, *BINARIES])
def test_a_cut_file(tmp_path, name):
    file = (TEXTS | BINARIES)[name](tmp_path, ANGLES)
    whole = file.read_bytes()
    clean = outcome(file, whole)
    assert clean is not None
    for end in np.random.default_rng(0).integers(0, len(whole), 25):
        # A text that ends in a shorter number is a sound file, which says something else.
        is_sound = name in TEXTS and re.fullmatch(rb"[0-9.]{2}", whole[end - 1 : end + 1])
        assert is_right_or_refused(outcome(file, whole[:end]), clean) or is_sound, whole[:end]


@pytest.mark.parametrize("name", TEXTS)
def test_an_altered_text(tmp_path, name):
    file, rng = TEXTS[name](tmp_path, ANGLES), np.random.default_rng(1)
    whole = file.read_bytes()
    clean, numbers = outcome(file, whole), list(NUMBER.finditer(whole))
    for _ in range(20):
        at = rng.integers(len(whole))
        altered = whole[:at] + bytes([rng.choice(list(b"\0\xff?x<\x07"))]) + whole[at + 1 :]
        assert is_right_or_refused(outcome(file, altered), clean), altered
    for _ in range(20):
        start, end = numbers[rng.integers(len(numbers))].span()
        altered = whole[:start] + WILD[rng.integers(len(WILD))] + whole[end:]
        found = outcome(file, altered)
        # Only RTK's file says everything twice. In the others, another number is another scan.
        assert name != "RTK" or is_right_or_refused(found, clean), altered
