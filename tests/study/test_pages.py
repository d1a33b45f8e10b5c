"""Real studies, their sentences, and their pages in a browser."""

import re
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.study.report_texts import markdown_table, opening
from tests.study.running import Driver, free_port, mlflow_runs, run
from tests.tiny import TINY

pytestmark = pytest.mark.slow
CHROMIUM = next(filter(None, map(shutil.which, ("google-chrome", "chromium"))), None)
FLAGS = """--disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync"""
SPACE = {
    "preset": "smoke-cbct",
    "set": TINY | {"steps": 10, "data.test": 3, "data.validation": 1, "tv.iterations": 5},
    "grid": [{"patch": ["8x8x8", "8x16x16"]}, {"patch": "8x8x16", "lr": 1e30}],
    "references": ["tv"],
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Three seeds of two patches, and of a cell whose training diverges."""
    root = tmp_path_factory.mktemp("private place")
    (root / "cubes").mkdir()
    for index, (a, b) in enumerate(np.random.default_rng(0).integers(1, 7, (7, 2))):
        volume = np.pad(np.full((6, a + 3, b + 3), 1.0), [(1, 1), (a, 13 - 2 * a), (b, 13 - 2 * b)])
        np.save(root / f"cubes/{index}.npy", volume + 0.1 * index * np.roll(volume, 1, 2))
    for name in ("seeds", "tight"):
        (root / f"{name}.yaml").write_text(yaml.safe_dump(SPACE | {"name": name}))
    data = ["--set", f"data.path={root / 'cubes'}"]
    run(root, "study", "tight.yaml", "--budget", "10KiB", *data, exit_code=1)
    run(root, "study", "seeds.yaml", "--seeds", 3, *data, exit_code=1)
    return root / "runs"


def folder(out, name):
    return next(out.glob(f"{name}-*"))


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not on PATH. On Debian: apt-get install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS.split())


def test_three_seeds_and_a_failed_trial_have_their_sentences(out):
    study = folder(out, "seeds")
    trials = pd.read_csv(study / "results.csv").query("status == 'done'")
    means = trials.groupby(trials.patch.fillna("tv"))[["psnr", "val_psnr"]].mean()
    said, notes = " ".join(opening(study)), markdown_table(study)
    assert f"best validation PSNR, and scores {means.psnr[means.val_psnr.idxmax()]:.2f}" in said
    assert re.search(r"\(95% interval [−+0].*ahead on \d of 3 test volumes", said)
    assert "one seed" not in said + notes and "8×8×16" not in said
    assert re.search(r"8×8×16.* – failed: \w", notes)
    (effect,) = pd.read_csv(study / "effects.csv").query("axis == 'patch'").itertuples()
    assert effect.psnr_gain == pytest.approx(means.psnr["8x16x16"] - means.psnr["8x8x8"])
    assert effect.low < effect.psnr_gain < effect.high and effect.memory_ratio > 1


def test_a_budget_that_nothing_fits_is_the_first_thing_said(out):
    lead, smallest, baseline = opening(folder(out, "tight"))
    assert lead == "No network fits the budget of 10.0 KiB."
    assert smallest.startswith("The smallest, “Unrolled 3D, 8×8×")
    assert baseline.startswith("Total variation (TV) has the best validation PSNR within 10.0 KiB")


def test_mlflow_and_the_models_hold_no_absolute_path(out):
    """MLflow's own note of where the artifacts lie is the exception."""
    with closing(sqlite3.connect(out / "mlflow.db")) as database:
        for table in ("params", "tags", "experiment_tags"):
            assert "private" not in str(database.execute(f"SELECT * FROM {table}").fetchall())
    files = [path for path in (out / "mlflow-artifacts").rglob("*") if path.is_file()]
    assert {"report.html", "result.json", "model.safetensors"} <= {path.name for path in files}
    assert [path for path in files if b"private" in path.read_bytes()] == []


@pytest.mark.parametrize("width", [1280, 1101, 850, 720, 375])
def test_the_report_fits_its_window(out, browser, width):
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.goto((folder(out, "seeds") / "report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert "→" in page.locator("table td").first.inner_text()
    varied, fixed = (page.locator("details").nth(n).text_content() for n in (1, 0))
    assert "lr=" in varied and "\nlr:" not in fixed


def test_mlflows_table_lasts_and_runs_nothing_in_the_folder(out, browser):
    (out / "mlflow.py").write_text("raise SystemExit('it ran')")
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    page.set_default_timeout(120_000)
    name = next(r.info.run_name for r in mlflow_runs(out)[2] if "16×16" in r.info.run_name)

    def shows_the_table(page):
        page.get_by_role("link", name=name, exact=True).wait_for()
        for column in ("val_psnr", "psnr", "memory_mib", "patch"):
            box = page.get_by_role("columnheader").get_by_text(column, exact=True).bounding_box()
            assert box["x"] + box["width"] < 1280

    with Driver(out, "ui", "--out", ".", "--port", free_port()) as driver:
        page.goto(driver.until(lambda: re.search(r"Open (\S+)", driver.output))[1])
        shows_the_table(page)
        page.reload()
        shows_the_table(page)
        page.get_by_role("link", name=name, exact=True).click()
        with page.expect_popup() as opened:
            page.get_by_role("link", name="The study's table").click()
        opened.value.set_default_timeout(120_000)
        shows_the_table(opened.value)
        opened.value.close()
        page.go_back()
        shows_the_table(page)
