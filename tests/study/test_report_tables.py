import csv
import io
import itertools
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import store_results
from rich.console import Console

from tests.study.report_studies import MIB, StudyBuilder
from unrollkit.errors import UnrollkitError
from unrollkit.study.report.build import chosen_trial_ids, markdown, print_table
from unrollkit.study.report.csv import results_frame, scan_table, trial_table, write_csv
from unrollkit.study.report.findings import answers
from unrollkit.study.report.published import published_rows
from unrollkit.study.report.results import load_results, pareto_front
from unrollkit.study.report.table import study_tables


@pytest.fixture
def builder(tmp_path: Path) -> StudyBuilder:
    return StudyBuilder(tmp_path)


def written(folder: Path, table=trial_table) -> Path:
    return write_csv(folder / "written.csv", table(load_results(folder)))


def results(folder: Path, table=trial_table) -> list[dict[str, str]]:
    with written(folder, table).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def markdown_table(folder: Path) -> str:
    return markdown(load_results(folder))


def opening(folder: Path) -> list[str]:
    return [line for lead, lines in answers(load_results(folder)) for line in (lead, *lines)]


def bold(folder: Path) -> list[str]:
    return [
        name.removesuffix(" ★")
        for name in re.findall(r"^\| \*\*(.*?)\*\*", markdown_table(folder), re.M)
    ]


def table_rows(folder: Path) -> dict[str, list[str]]:
    lines = [line for line in markdown_table(folder).splitlines() if line.startswith("| ")]
    rows = [line[2:-2].replace("**", "").split(" | ") for line in lines]
    return {name.removesuffix(" ★"): figures for name, *figures in rows}


def printed(folder: Path, width: int, encoding: str = "utf-8") -> str:
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    print_table(folder, Console(file=stream, width=width, color_system=None))
    stream.seek(0)
    return stream.read()


def test_front_agrees_with_its_definition() -> None:
    rng = np.random.default_rng(0)
    for _ in range(50):
        points = [(float(m), float(p)) for m, p in rng.integers(0, 6, (12, 2))]
        unbeaten = {
            i
            for i, (m, p) in enumerate(points)
            if not any(n <= m and q >= p and (n, q) != (m, p) for n, q in points)
        }
        rows = pd.DataFrame([*points, (0, np.nan)], columns=["peak_memory_bytes", "val_psnr"])
        assert set(pareto_front(rows)) == unbeaten


def test_front_follows_validation_and_leaves_out_pruned_and_over_budget(builder) -> None:
    builder.add({"unroll_depth": 1}, 30, 10, val_psnr=28)
    builder.add({"unroll_depth": 2}, 39, 20, val_psnr=27)
    builder.add({"unroll_depth": 3}, 29, 30, val_psnr=29)
    builder.add({"unroll_depth": 4}, 40, 5, {"status": "pruned"})
    builder.add({"unroll_depth": 5}, 40, 99)
    folder = builder.write("search", ("unroll_depth",), budget_bytes=50 * MIB)
    rows = results(folder)
    assert [row["unroll_depth"] for row in rows if row["on_front"] == "true"] == ["1", "3"]
    assert (rows[3]["status"], rows[3]["psnr"]) == ("pruned", "")
    assert "K=3” has the best validation PSNR within 50.0 MiB, and scores 29" in opening(folder)[0]
    assert chosen_trial_ids(folder) == {rows[2]["trial_id"]}


def test_csv_columns_and_empty_cells(builder) -> None:
    metrics = {"parameters": 7, "psnr_100_views": 31.5, "psnr_30_views": 28.5}
    builder.add({"lr": 0.001}, 30.123456789, 10, {"mlflow_run_id": "abc"}, metrics=metrics)
    builder.add({"method": "fdk"}, -3.5)
    builder.add({"lr": 0.002}, entry={"status": "done", "forecast_memory_bytes": 5})
    trained, fdk, unfinished = results(builder.write(axes=("patch", "lr")))
    assert ",".join(trained).startswith(
        "trial_id,status,method,dims,patch,unroll_depth,approximation,seed,psnr,ssim,val_psnr,"
        "peak_memory_bytes,memory_kind,forecast_memory_bytes,seconds_per_step,mlflow_run_id,"
        "lr,psnr_30_views,psnr_100_views,"
    )
    assert list(trained)[-2:] == ["protocol", "reason"]
    assert (trained["psnr"], trained["peak_memory_bytes"]) == ("30.123456789", "10485760")
    assert (trained["approximation"], trained["mlflow_run_id"]) == ("false", "abc")
    assert fdk["psnr"] == "-3.5"
    assert {fdk[key] for key in ("dims", "patch", "seed", "lr", "approximation")} == {""}
    assert (unfinished["status"], unfinished["psnr"]) == ("unfinished", "")
    assert (unfinished["forecast_memory_bytes"], unfinished["peak_memory_bytes"]) == ("5", "")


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


def test_one_seed_gives_no_verdict(builder) -> None:
    builder.add({}, 30, 20, notes=["The fit is poor."])
    builder.add({"method": "tv"}, 29.99)
    folder = builder.write()
    assert opening(folder)[1] == (
        "“Unrolled 3D, 8×32×32” scores 0.01 dB above TV on the test set, but one seed cannot tell "
        "whether that is chance."
    )
    assert "one seed gives no spread" in markdown_table(folder)
    assert "The fit is poor." in printed(folder, 100)


def test_scores_on_other_scans_are_not_compared(builder) -> None:
    builder.add({"data.views": [8]}, 25, 20)
    builder.add({"data.views": [8], "method": "tv"}, 24)
    builder.add({"data.views": [64], "method": "tv"}, 35)
    folder = builder.write(axes=("data.views",))
    first, rival, second = opening(folder)
    assert (
        first.startswith("With views 8: “Unrolled 3D, 8×32×32” has the best") and "25.00" in first
    )
    assert "scores 1.00 dB above TV" in rival
    assert second.startswith("With views 64: TV has the best") and "35.00 dB" in second
    assert bold(folder) == ["Unrolled 3D, 8×32×32, views 8"]
    assert "scores compare only within one" in markdown_table(folder)


def test_best_and_bold_follow_validation_and_a_reference_can_win(builder) -> None:
    for seed in range(3):
        builder.add({"seed": seed}, 31 + seed / 100, 20, val_psnr=27)
    builder.add({"method": "tv"}, 30, val_psnr=28)
    folder = builder.write()
    assert bold(folder) == ["TV"]
    first, rival = opening(folder)
    assert first == "TV has the best validation PSNR, and scores 30.00 dB on the test volumes."
    assert rival.startswith("“Unrolled 3D, 8×32×32” scores 1.01 dB above TV")
    assert printed(folder, 200).splitlines()[1] == first


@pytest.mark.parametrize(
    ("version", "paths", "names"),
    [
        (2, ("/x/A", "/x/B"), ("A", "B")),
        (2, ("/x/A", "/y/A"), ("/x/A", "/y/A")),
        (1, (None, None), ("easy", "hard")),
    ],
)
def test_two_data_sets_are_two_problems(tmp_path, version, paths, names) -> None:
    builder = StudyBuilder(tmp_path, version=version)
    for path, data, psnr in zip(paths, ("easy", "hard"), (33, 13), strict=True):
        for seed in (0, 1):
            builder.add({"seed": seed}, psnr + seed, 20, {"data_path": path}, data=data)
        builder.add({"method": "tv"}, psnr, entry={"data_path": path}, data=data)
    folder = builder.write(axes=("data.path",))
    assert {name: row[0] for name, row in list(table_rows(folder).items())[1:]} == {
        f"TV, data {names[0]}": "33.00",
        f"Unrolled 3D, 8×32×32, data {names[0]}": "33.50 ± 0.71",
        f"TV, data {names[1]}": "13.00",
        f"Unrolled 3D, 8×32×32, data {names[1]}": "13.50 ± 0.71",
    }
    assert len(bold(folder)) == 2
    assert ["0.50 dB above TV" in line for line in opening(folder)[1::2]] == [True] * 2
    rows = results(folder)
    assert [row["data.path"] for row in rows[::3]] == [path or "" for path in paths]
    assert [row["data_fingerprint"] for row in rows[::3]] == ["easy", "hard"]


def test_an_unfinished_seed_of_a_version_1_study_stays_in_its_cell(tmp_path) -> None:
    builder = StudyBuilder(tmp_path, version=1)
    builder.add({}, 30, 20)
    builder.add({"seed": 1})
    assert list(table_rows(builder.write()))[1:] == ["Unrolled 3D, 8×32×32 (1 of 2 seeds)"]


@pytest.mark.parametrize(
    ("key", "problems"),
    [
        *[(key, 2) for key in ("operator.factory", "operator.options.width", "code.operator")],
        *[(key, 2) for key in ("modality", "protocol", "data.noise", "code.operator.factory")],
        *[(key, 1) for key in ("data.generated", "network.options.width", "operator.backend")],
        *[(key, 1) for key in ("code.network", "run.device")],
    ],
)
def test_what_makes_another_problem_and_what_only_another_cell(builder, key, problems) -> None:
    builder.add({}, 30, 20, extra={key: "one"})
    builder.add({}, 31, 20, extra={key: "two"})
    folder = builder.write()
    _, one, two = table_rows(folder)
    assert "one" in one and one.replace("one", "two") == two
    assert sum("has the best validation" in line for line in opening(folder)) == problems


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
    assert rows["Method"][:2] == ["PSNR Rough", "PSNR fine"]
    assert [re.search("above (.*) on the test set", line)[1] for line in opening(folder)[1:4]] == [
        "“Unrolled 3D, 8×32×32, built-in network”",
        "“Mine 3D, 8×32×32”",
        "Own method (solve)",
    ]
    assert "Unrolled 3D, 8×32×32, own network (net)" in rows
    assert ".py" not in markdown_table(folder)
    rows = results(folder)
    assert [row["flips"] for row in rows] == ["false", "false", "", ""]
    assert [row["on_front"] for row in rows] == ["false", "true", "false", "true"]


def test_voxels_times_shipped_weights_and_other_code_are_shown(builder) -> None:
    metrics = {"voxels_seen": 6_553_600, "reconstruct_seconds": 1.234}
    shipped = {"network.weights": "shipped:0a1b"}
    builder.add({}, 30, 20, extra=shipped, metrics=metrics, versions={"code": "a"})
    builder.add({"method": "tv"}, 29, metrics={"reconstruct_seconds": 12}, versions={"code": "a"})
    rows = table_rows(folder := builder.write())
    assert rows["Method"][-2:] == ["Voxels seen", "s/scan"]
    assert rows["Unrolled 3D, 8×32×32, shipped weights"][-2:] == ["6.55 M", "1.23"]
    assert rows["TV"][-2:] == ["–", "12.0"]
    assert "versions of" not in markdown_table(folder)
    builder.add({"method": "fdk"}, 9, versions={"code": "b"})
    assert "2 versions of unrollkit's code" in markdown_table(builder.write())


def test_scores_csv_has_each_scan_of_each_finished_trial(builder) -> None:
    done = builder.add({}, volumes=(30, 32.5), external=(20,)).name
    builder.add({"seed": 1}, entry={"status": "pruned"}, volumes=(1, 2), external=(3,))
    builder.add({"method": "tv"}, 29)
    assert written(builder.write(), scan_table).read_text().splitlines() == [
        "trial_id,volume,sampling,psnr,ssim,split",
        *(f"{done},v0,20_views,29,0.5,test", f"{done},v0,30_views,31,0.5,test"),
        *(f"{done},v1,20_views,31.5,0.5,test", f"{done},v1,30_views,33.5,0.5,test"),
        *(f"{done},e0,20_views,19,0.5,external", f"{done},e0,30_views,21,0.5,external"),
    ]


def test_the_frame_is_results_csv_with_types_and_no_apostrophes(builder) -> None:
    builder.add({"lr": 0.5, "data.views": [8]}, 30, 20, {"label": "+ more"}, metrics={"n": 7})
    builder.add({"method": "tv"}, 29.5, entry={"trial_id": "0012e3"})
    folder = builder.write(axes=("lr", "data.views"))
    frame = results_frame(folder)
    read = pd.read_csv(written(folder), dtype=frame.dtypes.to_dict())
    assert (frame.label[0], read.label[0], frame.trial_id[1]) == ("+ more", "'+ more", "0012e3")
    pd.testing.assert_frame_equal(frame.drop(columns="label"), read.drop(columns="label"))
    columns = ["seed", "n", "psnr", "lr", "approximation", "on_front", "data.views"]
    assert [str(dtype) for dtype in frame.dtypes[columns]] == [
        "Int64", "Int64", "float64", "float64", "boolean", "boolean", "string",
    ]  # fmt: skip


def test_a_recipe_gives_each_gain_but_none_across_a_gap(builder) -> None:
    for steps, psnr in enumerate((25, 24.5, None, 29, 30), 1):
        builder.add({"steps": steps}, psnr, entry={"label": f"step {9 - steps}"})
    gains = [(name[:6], row[1]) for name, row in table_rows(builder.write("recipe")).items()]
    assert gains[1:] == [
        ("step 8", "–"), ("step 7", "−0.50\\*"), ("step 6", "–"),
        ("step 5", "–"), ("step 4", "+1.00\\*"),
    ]  # fmt: skip


def test_out_of_memory_reads_as_in_the_paper(builder) -> None:
    builder.add({}, 30, 20)
    builder.add({"patch": "full"}, status="out_of_memory", forecast_memory_bytes=3 * 2**30)
    rows = table_rows(builder.write("ablation", ("patch",)))
    assert list(rows)[1] == "Unrolled 3D, no partitioning"
    assert rows["Unrolled 3D, no partitioning"] == ["✗", "✗", "✗", "OOM", "3.00 GiB", "✗"]


def test_two_kinds_of_memory_are_never_averaged(builder) -> None:
    builder.add({"seed": 0}, 30, 20)
    builder.add({"seed": 1}, 30, 900, memory_kind="cuda")
    heading, cpu, gpu = table_rows(builder.write()).values()
    assert heading[3:5] == ["Peak CPU tensor memory", "Peak GPU memory"]
    assert (cpu[3:5], gpu[3:5]) == (["20.0 MiB", "–"], ["–", "900 MiB"])


@pytest.mark.parametrize(("width", "encoding"), [(80, "utf-8"), (100, "utf-8"), (60, "ascii")])
def test_the_terminal_table_cuts_no_figure(builder, width: int, encoding: str) -> None:
    views = (30, 50, 100, 200)
    for seed, patch in itertools.product((0, 1), ("8x32x32", "64x64")):
        metrics = {f"psnr_{n}_views": 20 + n / 100 + seed for n in views}
        metrics |= {f"ssim_{n}_views": n / 1000 for n in views}
        builder.add({"seed": seed, "patch": patch}, 30, 123, metrics=metrics)
    text = printed(builder.write("baselines", name="[red]x[/blue]\x1b"), width, encoding)
    assert "[red]x[/blue]" in text and "\x1b" not in text
    for figure in ("20.80", "21.00", "22.50", "0.71", "0.030", "0.200", "123 MiB", "0.123"):
        assert figure in text


def test_published_figures_stand_beside_measured_ones_under_a_paper_preset(tmp_path) -> None:
    paper = StudyBuilder(tmp_path / "paper", "paper-mri")
    paper.add({"patch": "8x128x128", "approximation": False}, 30, 20, metrics={"psnr_R5": 31})
    folder = paper.write("ablation")
    text = markdown_table(folder)
    assert "| Published: Unrolled 3D, partitioned | 37.36 | 34.25 | 0.948 | 0.919 | 37.02" in text
    assert "| 35.85 | 37.02 GB (GPU) | 1.10 |\n| Measured: Unrolled 3D, partitioned 8×128" in text
    assert len(results(folder)) == 1
    demo = StudyBuilder(tmp_path / "demo")
    demo.add({}, 30, 20)
    assert "Published" not in markdown_table(demo.write("ablation"))


def test_the_published_tables_agree_with_each_other() -> None:
    """Table 3 holds the mean over the samplings of the rows that it shares with Tables 1 and 2."""
    for preset, count, row, ablation in (("paper-cbct", 3, -1, 3), ("paper-mri", 2, -3, 0)):
        methods = published_rows(preset, "1") + published_rows(preset, "2")
        table_3 = published_rows(preset, "3")
        assert {len(each["figures"].split()) for each in methods} == {2 * count + 2}
        scores = [float(text) for text in methods[row]["figures"].split()[:count]]
        mean = float(table_3[ablation]["figures"].split()[0])
        assert np.mean(scores) == pytest.approx(mean, abs=0.005)


def test_a_damaged_result_is_unfinished_and_hides_no_other(builder) -> None:
    builder.add({}, 30, 20)
    (builder.add({"seed": 1}, 31, 20) / "result.json").write_text("{")
    good, damaged = results(builder.write())
    assert (good["status"], damaged["status"]) == ("done", "unfinished")
    assert "result.json is damaged" in damaged["reason"]


def test_a_trial_that_is_tried_again_is_unfinished(builder) -> None:
    builder.add({}, entry={"status": "running"}, status="failed", reason="An earlier attempt.")
    (row,) = results(builder.write())
    assert (row["status"], row["reason"]) == ("unfinished", "")


def test_a_wrong_folder_or_file_is_named(builder) -> None:
    folder = builder.write()
    with pytest.raises(UnrollkitError, match="lists no trial"):
        markdown_table(folder)
    with pytest.raises(UnrollkitError, match="Studies in it: .*study"):
        markdown_table(builder.out)
    (folder / "study.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(UnrollkitError, match="format version 99"):
        markdown_table(folder)
    (folder / "study.json").write_text("[]")
    with pytest.raises(UnrollkitError, match="study.json is damaged"):
        markdown_table(folder)


def test_the_opening_says_what_memory_and_time_buy(builder) -> None:
    ease = np.array([0.0, 2, 4])
    for seed, luck in enumerate((-0.01, 0, 0.01)):
        for overrides, psnr, mib, seconds, voxels in (
            ({"patch": "8x16x16"}, 28, 16, 20, 1000),
            ({"patch": "8x48x48"}, 30, 51, 60, 9000),
            ({"patch": "8x16x16", "accumulation": 9, "voxels": 9000}, 29.5, 17, 900, 9000),
        ):
            metrics = {"train_seconds": seconds, "voxels_seen": voxels}
            scores = {"volumes": ease + psnr + luck * psnr, "start": ease + 26}
            builder.add(overrides | {"seed": seed}, mib=mib, metrics=metrics, **scores)
    builder.add({"method": "tv"}, volumes=ease + 27)
    folder = builder.write(axes=("patch", "voxels"))
    text = "\n".join(opening(folder))
    assert re.findall(
        r"From (\S+) MiB.*choose “Unrolled 3D, (.*)”: it trains in (.*) and", text
    ) == [
        ("16.0", "8×16×16", "20.0 s"),
        ("17.0", "8×16×16, equal voxels", "15.0 min"),
        ("51.0", "8×48×48", "60.0 s"),
    ]
    assert text.startswith("Each memory budget") and "does better" not in text
    assert "45.0 times the time on the same patch changes test PSNR by +1.50 dB" in text
    assert "3.0 times the memory for the same voxels changes test PSNR by +0.50 dB" in text
    assert "8×48×48” beats the network's start (TV) by 4.00 dB" in text
    assert table_rows(folder)["Network's start (TV)"][0] == "28.00"
    assert [row["equal"] for row in results(folder)] == ["steps", "steps", "voxels"] * 3 + [""]
    assert {row["start_psnr"] for row in results(folder)} == {"28.0", ""}


@pytest.mark.parametrize(
    ("tv", "words"),
    [
        (19, "ranks the rows as the test volumes do"),
        (
            21.5,
            "differently: 1 of 3 pairs change places, and “Unrolled 3D, 8×32×32” scores highest",
        ),
        (21.5, "“Unrolled 3D, 8×16×16” is 1.00 dB above TV on the test volumes, and 0.50 dB below"),
        (23, "TV scores 1.00 dB above “Unrolled 3D, 8×32×32” and is ahead on 2 of 2 external"),
    ],
)
def test_the_opening_says_how_the_external_set_ranks_the_rows(builder, tv, words) -> None:
    builder.add({"patch": "8x16x16"}, 30, 10, external=(20, 22))
    builder.add({"patch": "8x32x32"}, 31, 20, external=(21, 23))
    builder.add({"method": "tv"}, 29, external=(tv - 1, tv + 1))
    folder = builder.write()
    assert words in "\n".join(opening(folder))
    assert [float(row["external_psnr"]) for row in results(folder)] == [21, 22, tv]
    assert table_rows(folder)["TV"][:2] == ["29.00", f"{tv:.2f}"]


@pytest.mark.parametrize(("spread", "words"), [(0.01, "leave out zero."), (1, "may be chance.")])
def test_a_reversal_on_the_external_set_says_how_sure_it_is(builder, spread, words) -> None:
    ease = np.arange(6.0)
    for seed, luck in enumerate((-spread, 0, spread)):
        builder.add({"seed": seed}, mib=20, volumes=ease + 30 + luck, external=ease + 20 + luck)
    builder.add({"method": "tv"}, volumes=ease + 29, external=ease + 21)
    assert opening(builder.write())[-1].endswith(words)


def test_a_budgets_best_model_is_not_advised_over_a_better_baseline(builder) -> None:
    builder.add({"patch": "8x16x16"}, 28, 10)
    builder.add({"patch": "8x32x32"}, 31, 20)
    builder.add({"method": "tv"}, 29)
    small, large = opening(builder.write())[1:3]
    assert small.endswith("But TV does better on validation.") and "TV" not in large
    builder.add({"method": "fdk"}, 32)
    (budgets,) = [part for part in answers(load_results(builder.write())) if "budget" in part[0]]
    assert budgets[0].endswith("But FDK does better on validation than any of them.")
    assert "But" not in "".join(budgets[1])


def test_a_mean_over_the_seeds_that_survived_says_so_wherever_it_appears(builder) -> None:
    for seed, psnr in enumerate((30, 31, np.inf)):
        builder.add({"seed": seed}, psnr, 20, external=[20] * (seed == 0))
    builder.add({"seed": 3}, status="failed")
    builder.add({"patch": "8x16x16"}, 20, 10)
    builder.add({"method": "tv"}, 29, external=[19])
    folder = builder.write()
    mentions = [line for line in opening(folder) if "8×32×32" in line]
    assert len(mentions) == 3 and all("8×32×32” (2 of 4 seeds)" in line for line in mentions)
    assert table_rows(folder)["Unrolled 3D, 8×32×32 (2 of 4 seeds)"][:2] == ["30.50 ± 0.71", "–"]


def test_the_passes_that_each_trial_chose_are_shown(builder) -> None:
    for seed, metrics in enumerate(({"passes": 2}, {"passes": 1}, {"first_pass_psnr": 29}, {})):
        builder.add({"seed": seed, "inference.passes": "auto"}, 30, 20, metrics=metrics)
    folder = builder.write()
    assert table_rows(folder)["Unrolled 3D, 8×32×32"][-1] == "2 1 2 1"
    assert "some trials reconstruct in one pass" in markdown_table(folder)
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


def test_what_flatters_or_changes_the_scores_is_said(builder) -> None:
    repair = "scan03: 12 dead pixels were repaired."
    builder.add({"start": "tv"}, 30, 20, notes=[repair])
    assert not re.search("very operator|least_squares", markdown_table(builder.write()))
    builder.add({"least_squares.iterations": 5}, 30, 20, notes=[repair], inverse_crime=True)
    text = markdown_table(builder.write(notes=["Given but unused: tile."]))
    for words in ("very operator", "least_squares.iterations switches", f"- {repair}", "unused"):
        assert text.count(words) == 1


@pytest.mark.parametrize("version", ["v1", "v2", "v2-radial"])
def test_released_folders_have_a_report(version) -> None:
    folder = Path(__file__).parents[1] / "released" / version / "released"
    frame = results_frame(folder)
    (done,) = frame[frame.status == "done"].itertuples()
    stored = json.loads((folder.parent / "trials" / done.trial_id / "result.json").read_text())
    assert (done.psnr, done.equal) == (stored["psnr"], "steps")
    assert f"{stored['psnr']:.2f} dB on the test volumes" in opening(folder)[0]


def test_a_network_that_is_worse_than_its_start_is_not_flattered(builder) -> None:
    builder.add({}, mib=20, volumes=(30, 31), start=(31, 32))
    _, test, validation = opening(builder.write())
    assert test.startswith("The network's start (TV) scores 1.00 dB above “Unrolled")
    assert validation.endswith("is worse than its own start.")


def test_a_row_with_no_score_for_each_sampling_is_left_out_of_that_table(builder) -> None:
    metrics = {"psnr_R5": 31, "psnr_R10": 30}
    builder.add({}, mib=20, volumes=(30, 31), start=(28, 29), metrics=metrics)
    summary, samplings = study_tables(load_results(builder.write()))
    assert len(summary.lines) == 2
    assert [line.texts[:3] for line in samplings.lines] == [
        ["Unrolled 3D, 8×32×32", "31.00", "30.00"]
    ]


def test_a_stored_study_gives_the_report_of_its_folder(builder, monkeypatch) -> None:
    for seed in range(3):
        scores = {"volumes": (30 + seed / 7, 32), "start": (25, 26), "external": (20, 21 + seed)}
        builder.add({"seed": seed}, mib=20, entry={"label": "12e3"}, notes=["a,\nb"], **scores)
    builder.add({"patch": "full"}, status="out_of_memory")
    builder.add({"method": "tv"}, volumes=(29, 30), external=(19, 20))
    command = ["unrollkit", "study", "space.yaml", "--external", "/data/scans", "--out", ".."]
    folder = builder.write(command=command)
    monkeypatch.setattr(store_results, "RESULTS", builder.out)
    monkeypatch.setattr(store_results, "_git", lambda *words: f"hash of {words[-1]}")
    with pytest.raises(SystemExit, match="did not run at HEAD"):
        store_results.store(folder, None, untimed=False)
    store_results.store(folder, "v1", untimed=False)
    stored, live = store_results.read(builder.out / "study.csv"), load_results(folder)
    assert (markdown(stored), answers(stored)) == (markdown(live), answers(live))
    assert set(stored.trials.commit) == {"hash of v1"}
    assert stored.study["command"] == ["unrollkit", "study", "study", "--external", "scans"]


def test_the_report_loads_nothing_heavy() -> None:
    code = (
        "import sys, unrollkit.study.report.build;"
        "print({'torch', 'ray', 'mlflow', 'optuna', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
