from dataclasses import replace

import numpy as np
import pytest

from tests.data.ct_files import ANGLES, DETECTOR, counts, write_images
from tests.operators.ellipsoids import body, error, orbit, project
from unrollkit.io import scans
from unrollkit.io.scans import read_scan

STEPS = {"start": 20, "step": 10}


def write(folder, objects, **keys):
    images = counts(project(objects, orbit(ANGLES), DETECTOR))
    return write_images(folder, images, angles=STEPS, **keys)


@pytest.mark.parametrize("objects", [body(), body(10, 9, 60)])
def test_the_target_predicts_other_views_better_than_fdk(tmp_path, objects):
    scan, old = (
        read_scan(write(tmp_path, objects)),
        read_scan(write(tmp_path, objects, target="FDK")),
    )
    assert old.target.equal(old.physics.fdk(old.y))
    assert error(scan.target, objects, 0.9) < error(old.target, objects, 0.9)
    between = type(scan.physics)(replace(scan.physics.geometry, vectors=orbit(ANGLES + 5)))
    exact = project(objects, orbit(ANGLES + 5), DETECTOR).swapaxes(0, 1)
    ours, fdk = (between.A(s.target)[0, 0].numpy() - exact for s in (scan, old))
    assert np.linalg.norm(ours[4:-4]) < 0.8 * np.linalg.norm(fdk[4:-4])


def test_fdk_stays_where_it_predicts_better(tmp_path):
    """The object is lighter than the medium around it, which x ≥ 0 cannot explain."""
    images = counts(project(body() * [1, 1, 1, 1, 1, 1, -0.5], orbit(ANGLES), DETECTOR))
    scan = read_scan(write_images(tmp_path, images, angles=STEPS, values="intensities"))
    assert scan.target.equal(scan.physics.fdk(scan.y))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_short_scan_has_a_target(tmp_path):
    images = counts(project(body(), orbit(5.0 * np.arange(44)), DETECTOR))
    scan = read_scan(write_images(tmp_path, images, angles={"step": 5}))
    assert error(scan.target, body(), 0.9) < 0.07


def test_the_target_is_computed_once_when_used_from_the_views_as_read(tmp_path, monkeypatch):
    path, calls, solve = write(tmp_path, body()), [], scans.ground_truth
    monkeypatch.setattr(scans, "ground_truth", lambda *given: calls.append(1) or solve(*given))
    scan = read_scan(path)
    assert "scan" in repr(scan) and not calls
    scan.y.zero_()
    assert scan.target is scan.target is replace(scan, name="other").target and len(calls) == 1
    assert scan.target.equal(read_scan(path, views=6).target)


def test_a_scan_that_is_mostly_noise_has_no_target_and_says_why(tmp_path):
    clean = project(body(), orbit(ANGLES), DETECTOR)
    noisy = clean + np.random.default_rng(0).normal(0, clean.max(), clean.shape)
    keys = {"angles": STEPS, "repairs": False, "values": "intensities"}
    scan = read_scan(write_images(tmp_path, counts(noisy), **keys))
    assert scan.target is None and "a tenth of them" in scan.notes[-1]
