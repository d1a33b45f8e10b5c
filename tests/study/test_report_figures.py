import csv
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.study.report_studies import StudyBuilder, write_slices
from unrollkit.study.report.build import _load, build_report
from unrollkit.study.report.curves import draw_axis, draw_tradeoff
from unrollkit.study.report.figure import figure_style
from unrollkit.study.report.rows import draw_rows
from unrollkit.study.report.slices import draw_slices, slice_pictures

AWKWARD = r"=1+1 <script>x</script> $\frac{$ 5% a_b & é | #"


@pytest.fixture
def builder(tmp_path: Path) -> StudyBuilder:
    return StudyBuilder(tmp_path)


def drawn(draw, folder: Path) -> Figure:
    with figure_style():
        return draw(*_load(folder), "title")


def words(figure: Figure) -> str:
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def markers(axes) -> set[tuple[float, float]]:
    lines = (line for line in axes.lines if line.get_marker() in ("o", "s"))
    return {(x, y) for line in lines for x, y in line.get_xydata()}


def test_a_report_is_complete_and_names_stay_text(builder) -> None:
    write_slices(builder.add({}, 30, 20, {"label": AWKWARD}, notes=[AWKWARD]), 0.01)
    builder.add({"patch": "64x64"})
    folder = builder.write(name=AWKWARD, description=AWKWARD)
    paths = build_report(folder)
    assert {path.name for path in paths} == {
        *("results.csv", "scores.csv", "report.html", "table.tex", "table.md"),
        *("study.png", "study.pdf", "study_slices.png", "study_slices.pdf"),
    }
    assert (folder / "study.pdf").read_bytes().startswith(b"%PDF")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "VRAM" not in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    for fact in ("not finished", "Over the whole volume.", "Test CPU", "&#39;my space.yaml&#39;"):
        assert fact in page
    assert (
        r"=1+1 \textless{}script\textgreater{}x\textless{}/script\textgreater{} "
        r"\$\textbackslash{}frac\{\$ 5\% a\_b \& é \textbar{} \# $\star$ & 30.00 &"
    ) in (folder / "table.tex").read_text(encoding="utf-8")
    assert r"\<script\>x\</script\> \$\\frac{\$" in (folder / "table.md").read_text("utf-8")
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        assert next(csv.DictReader(file))["label"] == f"'{AWKWARD}"


def test_a_study_that_has_only_begun_has_a_report(builder) -> None:
    builder.add({})
    folder = builder.write("search")
    build_report(folder)
    assert "0 of 1 trial done, 1 unfinished" in (folder / "report.html").read_text("utf-8")


def test_tradeoff_labels_do_not_overlap_and_fdk_squashes_nothing(builder) -> None:
    patches = ("8x16x16", "8x24x24", "8x32x32", "8x40x40", "64x64")
    for index, patch in enumerate(patches):
        builder.add({"patch": patch}, 30 + index / 64, 20 + index)
    builder.add({"patch": "8x64x64"}, 31, 100)
    builder.add({"patch": "full"}, status="out_of_memory")
    builder.add({"method": "tv"}, 29)
    builder.add({"method": "fdk"}, 16)
    figure = drawn(draw_tradeoff, builder.write(axes=("patch",)))
    quality = figure.axes[0]
    assert markers(quality) == {(100, 31), *((20 + i, 30 + i / 64) for i in range(5))}
    assert 28 < quality.get_ylim()[0] < 29
    for fact in ("FDK: 16.00 dB", "Unrolled 2D", "out of memory: Unrolled 3D, full"):
        assert fact in words(figure)
    figure.draw_without_rendering()
    for axes in figure.axes:
        boxes = [Text.get_window_extent(text) for text in axes.texts if "×" in text.get_text()]
        assert len(boxes) == 6
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_search_shows_validation_scores_on_an_axis_for_each_kind_of_memory(builder) -> None:
    builder.add({"lr": 0.001}, 39, 20, val_psnr=28)
    builder.add({"lr": 0.002}, None, 10, status="pruned", val_psnr=35)
    builder.add({"lr": 0.003}, 39, 500, val_psnr=27, memory_kind="cuda")
    figure = drawn(draw_tradeoff, builder.write("search", ("lr",)))
    assert {axes.get_xlabel(): markers(axes) for axes in figure.axes} == {
        "Peak CPU tensor memory (MiB)": {(20, 28)},
        "Peak GPU memory (MiB)": {(500, 27)},
    }


def test_each_problem_has_its_own_panels_and_reference(builder) -> None:
    for data, level in (("easy", 30), ("hard", 10)):
        for seed, (patch, mib) in itertools.product((0, 1), (("8x16x16", 20), ("8x32x32", 40))):
            builder.add({"patch": patch, "seed": seed}, level + mib / 20 + seed, mib, data=data)
        builder.add({"method": "tv"}, level, data=data)
    figure = drawn(draw_tradeoff, builder.write(axes=("patch",)))
    for axes, name, level in zip(figure.axes[::2], ("easy", "hard"), (30, 10), strict=True):
        assert axes.get_title() == f"data={name}"
        assert markers(axes) == {(20, level + 1.5), (40, level + 2.5)}
        assert [line.get_ydata()[0] for line in axes.lines if line.get_ls() == "--"] == [level]
        bars = axes.collections[0].get_segments()
        assert [np.ptp(bar[:, 1]) for bar in bars] == pytest.approx([2**0.5] * 2)
    assert "Mean ± s.d. of 2 seeds" in words(figure)


def test_axis_plots_quality_memory_and_time_against_the_setting(builder) -> None:
    builder.add({"unroll_depth": 5}, 31, 500)
    builder.add({"unroll_depth": 1}, 29, 125)
    builder.add({"method": "postprocess"}, 28.5, 100)
    quality, memory, speed = drawn(draw_axis, builder.write("axis", ("unroll_depth",))).axes
    assert markers(quality) == {(1, 29), (5, 31)}
    assert markers(memory) == {(1, 125), (5, 500)}
    assert markers(speed) == {(1, 0.125), (5, 0.5)}
    assert quality.get_ylim()[0] < 28.5


def test_rows_show_gains_and_out_of_memory(builder) -> None:
    builder.add({"steps": 1}, 25, 20, {"label": "plain"})
    builder.add({"steps": 2}, 27.5, 30, {"label": "better"})
    builder.add({"steps": 3}, entry={"label": "huge"}, status="out_of_memory")
    figure = drawn(draw_rows, builder.write("recipe"))
    assert markers(figure.axes[0]) == {(25, 0), (27.5, 1)}
    assert [bar.get_width() for bar in figure.axes[1].patches] == [20, 30]
    assert "27.50 (+2.50* dB)" in words(figure) and "OOM" in words(figure)


def test_baselines_show_each_sampling(builder) -> None:
    metrics = {"psnr_R5": 33, "psnr_R10": 30, "ssim_R5": 0.75, "ssim_R10": 0.5}
    builder.add({"method": "tv"}, 31.5, metrics=metrics)
    psnr, ssim, *_ = drawn(draw_rows, builder.write("baselines")).axes
    assert (markers(psnr), markers(ssim)) == ({(33, 0), (30, 0)}, {(0.75, 0), (0.5, 0)})


def test_slices_share_the_window_of_the_ground_truth(builder) -> None:
    write_slices(builder.add({"method": "tv"}, 29), offset=0.4, scale=4)
    write_slices(bright := builder.add({}, 30, 20), offset=2, scale=4)
    write_slices(builder.add({"lr": 0.1}, 30, 20), offset=0, scale=9)  # another object
    with figure_style():
        figure = draw_slices(_load(builder.write())[1], "title")
    windows = [image.get_clim() for image in figure.axes[0].images]
    assert (windows.count((0, 4)), windows.count((0, 0.8)), len(windows)) == (9, 6, 15)
    assert "20.0 dB" in words(figure)
    picture, *_ = slice_pictures(bright).values()
    truth, estimate, _ = np.split(picture[0, :, 0], 3)
    assert picture.dtype == np.uint8
    assert (truth[0], truth[-1], estimate[0], estimate[-1]) == (0, 255, 128, 255)
    (bright / "slices.npz").write_bytes(b"PK\x03\x04")
    assert slice_pictures(bright) == {}
