"""A report's tables: their rows, names and columns."""

import itertools
import re
from pathlib import Path

import pytest

from tests.study.report_studies import StudyBuilder
from tests.study.report_texts import (
    markdown_table,
    opening,
    printed,
    published,
    results,
    table_rows,
)
from unrollkit.study.report.results import load_results
from unrollkit.study.report.table import effects_table
from unrollkit.study.tracking.contents import run_names


@pytest.fixture
def builder(tmp_path: Path) -> StudyBuilder:
    return StudyBuilder(tmp_path)


def test_only_seeds_are_averaged_and_every_difference_is_named(builder) -> None:
    for seed, psnr in enumerate((29, 30, 34)):
        builder.add({"seed": seed, "lr": 0.001}, psnr, 10)
    builder.add({"seed": 3, "lr": 0.001}, status="failed", reason="The loss is NaN.")
    builder.add({"lr": 0.00100001}, 20, 10)
    builder.add({"lr": 0.00100001, "filtered": False}, 10, 10)
    folder = builder.write(axes=("lr",))
    scores = {name: row[0] for name, row in table_rows(folder).items() if name != "Method"}
    assert scores == {
        "Unrolled 3D, 8×32×32, learning rate 0.001 (3 of 4 seeds)": f"31.00 ± {7**0.5:.2f}",
        "Unrolled 3D, 8×32×32, learning rate 0.00100001, filtered on": "20.00",
        "Unrolled 3D, 8×32×32, learning rate 0.00100001, filtered off": "10.00",
    }
    assert "failed: The loss is NaN." in markdown_table(folder)
    assert results(folder)[-1]["filtered"] == "false"


def test_an_unfinished_seed_of_a_version_1_study_stays_in_its_cell(tmp_path) -> None:
    builder = StudyBuilder(tmp_path, version=1)
    builder.add({}, 30, 20)
    builder.add({"seed": 1})
    assert list(table_rows(builder.write()))[1:] == ["Unrolled 3D, 8×32×32 (1 of 2 seeds)"]


def test_a_users_parts_are_reported_without_their_code(builder) -> None:
    metrics = {f"{s}_{label}": 1 for s in ("psnr", "ssim") for label in ("Rough", "fine")}
    for factory, psnr in ((None, 30), ("net.py:make", 31)):
        shown = {"shown_settings": {"network.factory": factory, "flips": False}}
        extra = {"code.network": "abc"} if factory else {}
        builder.add({}, psnr, 20, shown, extra=extra, metrics=metrics)
    builder.add({"method": "fdk"}, 20, extra={"method": "parts.py:solve"})
    own = {"method_label": "Mine", "trains": True}
    builder.add({"flips": False}, 25, 5, own, extra={"method": "parts.py:fit"})
    folder = builder.write("baselines", ("network.factory", "flips"))
    rows = table_rows(folder)
    assert rows["Method"][:2] == ["PSNR Rough (dB)", "PSNR fine (dB)"]
    assert [re.search("above (.*) on the test set", line)[1] for line in opening(folder)[1:4]] == [
        "Own method (solve)",
        "“Unrolled 3D, 8×32×32, built-in network”",
        "“Mine 3D, 8×32×32”",
    ]
    assert "Unrolled 3D, 8×32×32, own network (net)" in rows
    assert ".py" not in markdown_table(folder)
    rows = results(folder)
    assert [row["flips"] for row in rows] == ["false", "false", "", "false"]
    assert [row["on_front"] for row in rows] == ["false", "true", "false", "true"]


def test_voxels_times_shipped_weights_and_other_code_are_shown(builder) -> None:
    metrics = {"voxels_seen": 6_553_600, "reconstruct_seconds": 1.234}
    shipped = {"network.weights": "shipped:0a1b"}
    builder.add({}, 30, 20, extra=shipped, metrics=metrics, versions={"code": "a"})
    builder.add({"method": "tv"}, 29, metrics={"reconstruct_seconds": 12}, versions={"code": "a"})
    rows = table_rows(folder := builder.write())
    assert rows["Method"][-2:] == ["Seen (million voxels)", "One scan (s)"]
    assert rows["Unrolled 3D, 8×32×32, shipped weights"][-2:] == ["6.55", "1.23"]
    assert rows["TV"][-2:] == ["–", "12.0"]
    assert "versions of" not in markdown_table(folder)
    builder.add({"method": "fdk"}, 9, versions={"code": "b"})
    assert "2 versions of unrollkit's code" in markdown_table(builder.write())


def test_a_recipe_gives_each_gain_but_none_across_a_gap(builder) -> None:
    for steps, psnr in enumerate((25, 24.5, None, 29, 30), 1):
        builder.add({"steps": steps}, psnr, entry={"label": f"step {9 - steps}"})
    (table,) = effects_table(load_results(builder.write("recipe")))
    gains = [line.texts[:2] for line in table.lines]
    assert gains == [["step 5 → step 4", "+1.00"], ["step 8 → step 7", "−0.50"]]


def test_out_of_memory_reads_as_in_the_paper(builder) -> None:
    builder.add({}, 30, 20)
    builder.add({"patch": "full"}, status="out_of_memory", forecast_memory_bytes=3 * 2**30)
    rows = table_rows(builder.write("ablation", ("patch",)))
    assert rows["Unrolled 3D, full (out of memory)"] == ["✗", "✗", "✗", "OOM", "3072", "✗"]


def test_two_kinds_of_memory_are_never_averaged(builder) -> None:
    builder.add({"seed": 0}, 30, 20)
    builder.add({"seed": 1}, 30, 900, memory_kind="cuda")
    heading, cpu, gpu = table_rows(builder.write()).values()
    assert heading[3:5] == ["Peak CPU tensor memory (MiB)", "Peak GPU memory (MiB)"]
    assert (cpu[3:5], gpu[3:5]) == (["20.0", "–"], ["–", "900"])


@pytest.mark.parametrize(("width", "encoding"), [(80, "utf-8"), (100, "utf-8"), (60, "ascii")])
def test_the_terminal_table_cuts_no_figure(builder, width: int, encoding: str) -> None:
    views = (30, 50, 100, 200)
    for seed, patch in itertools.product((0, 1), ("8x32x32", "64x64")):
        metrics = {f"psnr_{n}_views": 20 + n / 100 + seed for n in views}
        metrics |= {f"ssim_{n}_views": n / 1000 for n in views}
        builder.add({"seed": seed, "patch": patch}, 30, 123, metrics=metrics)
    text = printed(builder.write("baselines", name="[red]x[/blue]\x1b"), width, encoding)
    assert "[red]x[/blue]" in text and "\x1b" not in text
    for figure in ("20.80", "21.00", "22.50", "0.71", "0.030", "0.200", "123", "0.123"):
        assert figure in text


def test_published_figures_stand_beside_measured_ones_under_a_paper_preset(tmp_path) -> None:
    paper = StudyBuilder(tmp_path / "paper", "paper-mri")
    paper.add({"patch": "8x128x128", "approximation": False}, 30, 20, metrics={"psnr_R5": 31})
    folder = paper.write("ablation")
    text = markdown_table(folder)
    assert "| With partitioning | 35.85 | 37.02 | 1.10 |" in text and "Vo and Tachella" in text
    text = markdown_table(paper.write("baselines"))
    assert "| Unrolled 3D, partitioned | 37.36 | 34.25 | 0.948 | 0.919 | 37.02 | 1.10 |" in text
    assert len(results(folder)) == 1
    demo = StudyBuilder(tmp_path / "demo")
    demo.add({}, 30, 20)
    assert "Tachella" not in markdown_table(demo.write("ablation"))


def test_the_published_tables_agree_with_each_other() -> None:
    """Table 3 holds the mean over the samplings of the rows that it shares with Tables 1 and 2."""
    for preset, row, ablation in (("paper-cbct", -1, 3), ("paper-mri", -3, 0)):
        means = (
            published(preset, "baselines").iloc[row],
            published(preset, "ablation").iloc[ablation],
        )
        assert means[0] == pytest.approx(means[1], abs=0.005)


def test_the_passes_that_each_trial_chose_are_shown(builder) -> None:
    for seed, metrics in enumerate(({"passes": 2}, {"passes": 1}, {"first_pass_psnr": 29}, {})):
        builder.add({"seed": seed, "inference.passes": "auto"}, 30, 20, metrics=metrics)
    folder = builder.write()
    assert table_rows(folder)["Unrolled 3D, 8×32×32"][-1] == "1.5"
    assert [row["passes"] for row in results(folder)] == list("2121")


def test_a_users_metric_is_a_column_and_a_search_space_names_things(builder) -> None:
    for depth, psnr in ((1, 30), (2, 31)):
        extra, metrics = {"metrics": ["parts.py:psnr_masked"]}, {"psnr_masked": depth / 8}
        builder.add({"unroll_depth": depth}, psnr, 20, extra=extra, metrics=metrics)
    names = {"psnr_masked": "masked", "unroll_depth=1": "shallow", "unroll_depth": "depth"}
    folder = builder.write(
        "baselines", ("unroll_depth",), names=names | {"method=unrolled": "Ours"}
    )
    assert {name: row[2] for name, row in table_rows(folder).items()} == {
        "Method": "Test masked",
        "Ours 3D, 8×32×32, shallow": "0.1250",
        "Ours 3D, 8×32×32, depth 2": "0.2500",
    }
    assert [row["psnr_masked"] for row in results(folder)] == ["0.125", "0.25"]
    folder = builder.write(
        axes=("unroll_depth",), names={f"unroll_depth={k}": "same" for k in "12"}
    )
    assert len(table_rows(folder)) == 3


def test_run_names_begin_with_what_differs_and_no_two_begin_alike(builder) -> None:
    for rate, seed in itertools.product((0.001, 0.002), (0, 1)):
        builder.add({"lr": rate, "seed": seed}, 30, 20)
    builder.add({"method": "tv"}, 29)
    names = list(run_names(load_results(builder.write(axes=("lr",)))).values())
    assert names[3:] == ["#4 learning rate 0.002, seed 1, 8×32×32, Unrolled 3D", "#5 TV"]
    assert len({name[:3] for name in names}) == 5
