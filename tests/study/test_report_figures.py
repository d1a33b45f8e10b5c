import contextlib
import csv
import itertools
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.study.report_studies import StudyBuilder, write_slices
from unrollkit.cli import main
from unrollkit.errors import UnrollkitError
from unrollkit.study.report.build import build_report, report
from unrollkit.study.report.results import load_results
from unrollkit.study.report.slices import chosen_slices, draw_slices

AWKWARD = r"=1+1 <script>x</script> $\frac{$ 5% a_b & é | #"


@pytest.fixture
def builder(tmp_path: Path) -> StudyBuilder:
    return StudyBuilder(tmp_path)


def drawn(folder: Path, **options) -> Figure:
    return report(folder, **options)[1]


def words(figure: Figure) -> str:
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def markers(axes) -> set[tuple[float, float]]:
    lines = (line for line in axes.lines if line.get_marker() in list("so^DvPX*"))
    return {(x, y) for line in lines for x, y in line.get_xydata()}


def test_a_report_is_complete_and_names_stay_text(builder) -> None:
    write_slices(builder.add({}, 30, 20, {"label": AWKWARD}, notes=[AWKWARD]), 0.01)
    builder.add({"patch": "64x64"})
    folder = builder.write(name=AWKWARD, description=AWKWARD)
    paths = build_report(folder)
    assert {path.name for path in paths} == {
        *("results.csv", "scores.csv", "effects.csv", "report.html", "table.tex", "table.md"),
        *("study.png", "study.pdf", "study_slices.png", "study_slices.pdf"),
    }
    assert (folder / "study.pdf").read_bytes().startswith(b"%PDF")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "VRAM" not in page
    assert set(re.findall(r'(?:src|srcset|href)="(.{5})', page)) == {"data:"}
    for fact in ("not finished", "Over the whole volume.", "Test CPU", "&#39;my space.yaml&#39;"):
        assert fact in page
    assert (
        r"=1+1 \textless{}script\textgreater{}x\textless{}/script\textgreater{} "
        r"\$\textbackslash{}frac\{\$ 5\% a\_b \& é \textbar{} \# $\star$} & \textbf{30.00} &"
    ) in (folder / "table.tex").read_text(encoding="utf-8")
    tex = (folder / "table.tex").read_text(encoding="utf-8")
    assert r"\label{tab:-1-1-script-x-script-frac-5-a-b-}" in tex and "Test PSNR (dB) &" in tex
    assert r"\<script\>x\</script\> \$\\frac{\$" in (folder / "table.md").read_text("utf-8")
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        assert next(csv.DictReader(file))["label"] == f"'{AWKWARD}"


def test_a_study_that_has_only_begun_has_a_report(builder) -> None:
    builder.add({})
    folder = builder.write("search")
    build_report(folder)
    assert "0 of 1 trial done, 1 unfinished" in (folder / "report.html").read_text("utf-8")


def test_the_tradeoff_has_every_point_and_fdk_squashes_nothing(builder) -> None:
    patches = ("8x16x16", "8x24x24", "8x32x32", "8x40x40", "64x64")
    for index, patch in enumerate(patches):
        builder.add({"patch": patch}, 30 + index / 64, 20 + index)
    builder.add({"patch": "8x64x64"}, 31, 100)
    builder.add({"patch": "full"}, status="out_of_memory")
    builder.add({"method": "tv"}, 29)
    builder.add({"method": "fdk"}, 16)
    figure = drawn(builder.write(axes=("patch",)))
    quality = figure.axes[0]
    assert markers(quality) == {(100, 31), *((20 + i, 30 + i / 64) for i in range(5))}
    assert 28 < quality.get_ylim()[0] < 29
    for fact in ("FDK: 16.00 dB", "2D, 64×64", "out of memory: Unrolled 3D, full"):
        assert fact in words(figure)


def test_each_axis_has_one_visual_channel(builder) -> None:
    axes = ("patch", "unroll_depth", "approximation")
    cells = list(itertools.product(("8x16x16", "8x32x32"), (1, 2, 3), (False, True)))
    for index, cell in enumerate(cells):
        builder.add(dict(zip(axes, cell, strict=True)), 30, 1 + index)
    points = [bars.lines[0] for bars in drawn(builder.write(axes=axes)).axes[0].containers]
    looks = [(line.get_marker(), line.get_c(), line.get_mfc() == "white") for line in points]
    for values, signs in zip(zip(*cells, strict=True), zip(*looks, strict=True), strict=True):
        assert len(set(zip(values, signs, strict=True))) == len(set(values)) == len(set(signs))


def test_search_shows_validation_scores_on_an_axis_for_each_kind_of_memory(builder) -> None:
    builder.add({"lr": 0.001}, 39, 20, val_psnr=28)
    builder.add({"lr": 0.002}, None, 10, status="pruned", val_psnr=35)
    builder.add({"lr": 0.003}, 39, 500, val_psnr=27, memory_kind="cuda")
    figure = drawn(builder.write("search", ("lr",)))
    assert {axes.get_xlabel(): markers(axes) for axes in figure.axes} == {
        "Peak CPU tensor memory (MiB)": {(20, 28)},
        "Peak GPU memory (MiB)": {(500, 27)},
    }


def test_each_problem_has_its_own_panels_and_reference(builder) -> None:
    for data, level in (("easy", 30), ("hard", 10)):
        for seed, (patch, mib) in itertools.product((0, 1), (("8x16x16", 20), ("8x32x32", 40))):
            builder.add({"patch": patch, "seed": seed}, level + mib / 20 + seed, mib, data=data)
        builder.add({"method": "tv"}, level, data=data)
    figure = drawn(builder.write(axes=("patch",)))
    for axes, name, level in zip(figure.axes[::2], ("easy", "hard"), (30, 10), strict=True):
        assert axes.get_title() == f"data {name}"
        assert markers(axes) == {(20, level + 1.5), (40, level + 2.5)}
        assert [line.get_ydata()[0] for line in axes.lines if line.get_ls() == "--"] == [level]
        bars = [bar for one in axes.collections for bar in one.get_segments()]
        assert [np.ptp(bar[:, 1]) for bar in bars] == pytest.approx([2**0.5] * 2)
    assert "Mean ± s.d. of 2 seeds" in words(figure)


def test_axis_plots_quality_memory_and_time_against_the_setting(builder) -> None:
    builder.add({"unroll_depth": 5}, 31, 500)
    builder.add({"unroll_depth": 1}, 29, 125)
    builder.add({"method": "postprocess"}, 28.5, 100)
    figure = drawn(builder.write("axis", ("unroll_depth",), name="unroll_depth"))
    quality, memory, speed = figure.axes
    assert quality.get_xlabel() == "Unrolled iterations, K" and "_" not in words(figure)
    assert markers(quality) == {(1, 29), (5, 31)}
    assert markers(memory) == {(1, 125), (5, 500)}
    assert markers(speed) == {(1, 0.125), (5, 0.5)}
    assert quality.get_ylim()[0] < 28.5


def test_rows_show_gains_and_out_of_memory(builder) -> None:
    builder.add({"steps": 1}, 25, 20, {"label": "plain"})
    builder.add({"steps": 2}, 27.5, 30, {"label": "better"})
    builder.add({"steps": 3}, entry={"label": "huge"}, status="out_of_memory")
    figure = drawn(builder.write("recipe"))
    assert markers(figure.axes[0]) == {(25, 0), (27.5, 1)}
    assert [bar.get_width() for bar in figure.axes[1].patches] == [20, 30]
    assert "27.50 (+2.50*)" in words(figure) and "(out of memory)" in words(figure)


def test_baselines_show_each_sampling(builder) -> None:
    metrics = {"psnr_R5": 33, "psnr_R10": 30, "ssim_R5": 0.75, "ssim_R10": 0.5}
    builder.add({"method": "tv"}, 31.5, metrics=metrics)
    psnr, ssim = drawn(builder.write("baselines")).axes
    assert (markers(psnr), markers(ssim)) == ({(33, 0), (30, 0)}, {(0.75, 0), (0.5, 0)})


def test_slices_share_the_window_of_the_ground_truth(builder) -> None:
    write_slices(builder.add({"method": "tv"}, 29), offset=0.4, scale=4)
    write_slices(bright := builder.add({}, 30, 20), offset=2, scale=4)
    write_slices(builder.add({}, 30, 20, data="other"), offset=0, scale=9)
    write_slices(builder.add({"method": "fdk"}, 9), offset=2, scale=4)
    shown, left_out = chosen_slices(load_results(folder := builder.write()))
    assert [name[:3] for name in shown] == ["TV,", "Unr", "FDK"]
    figure = draw_slices(shown, "title")
    assert [image.get_clim() for axes in figure.axes for image in axes.images] == [(0, 4), (0, 0.8)]
    errors = figure.axes[1].images[0].get_array().compressed()
    assert set(errors.round(4)) == {0.4, 2}
    assert len(left_out) == 1 and "data other" in left_out[0]
    (bright / "slices.npz").write_bytes(b"PK\x03\x04")
    assert len(chosen_slices(load_results(folder))[1]) == 2


def test_both_curves_meet_at_the_largest_patch_beside_the_external_set(builder) -> None:
    for overrides, psnr, mib, seconds, voxels in (
        ({"patch": "8x16x16"}, 28, 16, 20, 1000),
        ({"patch": "8x48x48"}, 30, 51, 60, 9000),
        ({"patch": "8x16x16", "accumulation": 9, "voxels": 9000}, 29.5, 17, 90, 9000),
    ):
        metrics = {"train_seconds": seconds, "voxels_seen": voxels}
        builder.add(overrides, psnr, mib, metrics=metrics, external=[psnr - 5])
    builder.add({"patch": "8x16x16", "seed": 1}, status="failed")
    builder.add({"method": "tv"}, 27.5, external=[24])
    figure = drawn(builder.write(axes=("patch", "voxels")))
    curves = {
        axes.get_ylabel(): [line.get_xydata().tolist() for line in axes.lines if line.zorder == 1.5]
        for axes in figure.axes
    }
    assert curves == {
        "Test PSNR (dB)": [[[16, 28], [51, 30]], [[17, 29.5], [51, 30]]],
        "External PSNR (dB)": [[[16, 23], [51, 25]], [[17, 24.5], [51, 25]]],
        "Training time (s)": [[[16, 20], [51, 60]], [[17, 90], [51, 60]]],
    }
    assert [line.get_ydata()[0] for line in figure.axes[1].lines if line.get_c() == "#666666"] == [
        24
    ]
    for fact in ("equal steps", "equal voxels", "8×16×16 (1 of 2 seeds)"):
        assert fact in words(figure)


def test_a_baseline_that_is_named_as_lying_below_the_plot_does(builder) -> None:
    builder.add({}, mib=20, volumes=(29, 30), start=(27.4, 28.4))
    builder.add({"method": "tv"}, 28.2)
    builder.add({"method": "fdk"}, 18)
    axes = drawn(builder.write()).axes[0]
    named = re.findall(r"↓ .*: (.*) dB", "\n".join(text.get_text() for text in axes.texts))
    assert named == ["18.00"] and 18 < axes.get_ylim()[0] < 27.9


def test_one_call_gives_the_table_and_the_figure_and_writes_nothing(builder) -> None:
    for seed, factory in itertools.product((0, 1), (None, "net.py:make")):
        extra = {"network.factory": factory, "metrics": ["net.py:nrmse"]}
        psnr = 30 + seed + bool(factory)
        builder.add({"seed": seed}, psnr, 20, extra=extra, metrics={"nrmse": 1 / psnr})
    folder = builder.write("axis", ("network.factory",))
    assert ".py" not in words(drawn(folder))
    names = {"network.factory=code/net.py:make": "Mine", "network.factory=null": "DRUNet"}
    table, figure = report(
        str(folder), names=names, panels=["nrmse"], width=3.5, style={"font.size": 7}
    )
    assert table[["psnr", "psnr_sd", "seeds", "chosen"]].to_dict("split", index=False)["data"] == [
        [30.5, pytest.approx(0.5**0.5), 2, False],
        [31.5, pytest.approx(0.5**0.5), 2, True],
    ]
    assert (table.index[1], table["network.factory"].iloc[1]) == (
        "Unrolled 3D, 8×32×32, Mine",
        "net.py:make",
    )
    (axes,) = figure.axes
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["DRUNet", "Mine"]
    assert (axes.get_ylabel(), axes.yaxis.label.get_size(), figure.get_figwidth()) == (
        "Test nrmse",
        7,
        3.5,
    )
    assert [path.name for path in folder.iterdir()] == ["study.json"]
    with pytest.raises(UnrollkitError, match="no external_psnr to plot. It has psnr"):
        report(folder, panels=["external_psnr"])
    with pytest.raises(UnrollkitError, match="Did you mean network.factory"):
        report(folder, names={"network.factori=null": "DRUNet"})


def test_the_walkthroughs_script_writes_a_papers_figure_and_table(builder, monkeypatch) -> None:
    for seed in (0, 1):
        builder.add({"seed": seed}, 30 + seed, 20)
    builder.add({"method": "tv"}, 29)
    monkeypatch.chdir(builder.out)
    monkeypatch.setattr(sys, "argv", ["", str(builder.write())])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/paper_figure.py"))
    assert "Ours 3D, 8×32×32 & 30.50 & 0.71 & 20.00" in Path("table.tex").read_text("utf-8")
    assert b"/Type3" not in Path("figure.pdf").read_bytes()


def test_a_report_of_memory_measured_on_a_gpu_runs_none_of_the_studys_code(builder, capsys) -> None:
    ran = builder.out / "ran"
    gpu = {"memory_kind": "cuda", "hardware": {"device": "NVIDIA H100"}}
    own = {"network.factory": "net.py:make", "metrics": ["net.py:make"], "loss": "net.py:make"}
    for patch, psnr, gib in (("8x16x16", 30, 6.5), ("8x32x32", 31, 44.5)):
        builder.add({"patch": patch}, psnr, gib * 1024, extra=own, **gpu)
    builder.add({"patch": "full"}, status="out_of_memory", extra=own, **gpu)
    folder = builder.write(axes=("patch",))
    (folder / "net.py").write_text(f"open({str(ran)!r}, 'w')")
    with contextlib.chdir(folder):
        assert main(["report", "."]) == 0
    texts = [
        (folder / name).read_text("utf-8") for name in ("report.html", "table.md", "table.tex")
    ]
    for text in (*texts, " ".join(capsys.readouterr().out.split())):
        assert "44.5" in text and "CUDA" in text and "OOM" in text and "CPU tensor" not in text
    assert "From 6.50 GiB of GPU memory" in texts[0] and "NVIDIA H100" in texts[0]
    quality = drawn(folder).axes[0]
    assert (quality.get_xlabel(), markers(quality)) == (
        "Peak GPU memory (GiB)",
        {(6.5, 30), (44.5, 31)},
    )
    assert f",{int(44.5 * 2**30)},cuda," in (folder / "results.csv").read_text("utf-8")
    assert not ran.exists()
