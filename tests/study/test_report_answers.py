"""The sentences that open a report."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.study.report_studies import StudyBuilder
from tests.study.report_texts import bold, markdown_table, opening, printed, results, table_rows
from unrollkit.study.report.results import load_results
from unrollkit.study.report.sentences import answers


@pytest.fixture
def builder(tmp_path: Path) -> StudyBuilder:
    return StudyBuilder(tmp_path)


def test_one_seed_is_said_once(builder) -> None:
    builder.add({}, mib=20, volumes=(30, 31, 32), notes=["The fit is poor."])
    builder.add({"method": "tv"}, volumes=(29.9, 30.93, 31.95))
    text = printed(builder.write(), 400)
    assert text.count("one seed") == 1 and "The fit is poor." in text
    assert "scores 0.07 dB above total variation (TV) (95% interval over volumes +0.01 to" in text


def test_the_opening_says_when_the_scores_disagree(builder) -> None:
    builder.add({}, mib=20, volumes=(30, 31, 32), similarity=(0.8, 0.8, 0.99))
    builder.add({"method": "tv"}, volumes=(29, 30, 31), similarity=(0.81, 0.81, 0.5))
    assert opening(builder.write())[1].endswith("(TV) has the better SSIM on 2 of 3 volumes.")


def test_much_memory_is_not_advised_for_next_to_nothing(builder) -> None:
    for patch, psnr, mib in (("8x8x8", 29, 2), ("8x16x16", 30, 10), ("8x48x48", 30.02, 50)):
        builder.add({"patch": patch}, psnr, mib)
    _, instead, _, *budgets = opening(builder.write())
    assert "16×16” comes within 0.02 dB of it on validation, with 20% of the memory." in instead
    assert [line.split()[1] for line in budgets] == ["2.00", "10.0"]


def test_scores_on_other_scans_are_not_compared(builder) -> None:
    builder.add({"data.views": [8]}, 25, 20)
    builder.add({"data.views": [8], "method": "tv"}, 24)
    builder.add({"data.views": [64], "method": "tv"}, 35)
    folder = builder.write(axes=("data.views",))
    first, rival, second = opening(folder)
    assert (
        first.startswith("With views 8: “Unrolled 3D, 8×32×32” has the best") and "25.00" in first
    )
    assert "scores 1.00 dB above total variation" in rival
    assert (
        second.startswith("With views 64: Total variation (TV) has the best")
        and "35.00 dB" in second
    )
    assert bold(folder) == ["Unrolled 3D, 8×32×32, views 8", "TV, views 64"]
    assert "scores compare only within one" in markdown_table(folder)


def test_best_and_bold_follow_validation_and_a_reference_can_win(builder) -> None:
    for seed in range(3):
        builder.add({"seed": seed}, 31 + seed / 100, 20, val_psnr=27)
    builder.add({"method": "tv"}, 30, val_psnr=28)
    folder = builder.write()
    assert bold(folder) == ["TV"]
    first, rival = opening(folder)
    assert first.startswith("Total variation (TV) has the best validation PSNR, and scores 30.00")
    assert rival.startswith("“Unrolled 3D, 8×32×32” scores 1.01 dB above total")
    assert printed(folder, 200).splitlines()[1] == first


@pytest.mark.parametrize(
    ("version", "paths", "names"),
    [
        (2, ("/x/A", "/x/B"), ("A", "B")),
        (2, ("/x/A", "/y/A"), ("x/A", "y/A")),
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
    assert ["0.50 dB above total" in line for line in opening(folder)[1::2]] == [True] * 2
    rows = results(folder)
    assert [row["data.path"] for row in rows[::3]] == [f"…/{p[-1]}" if p else "" for p in paths]
    assert [row["data_fingerprint"] for row in rows[::3]] == ["easy", "hard"]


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
    assert re.findall(r"From (\S+) MiB.*“Unrolled 3D, (.*)”, which trains in (.*) and", text) == [
        ("16.0", "8×16×16", "20.0 s"),
        ("17.0", "8×16×16, equal voxels", "15.0 min"),
        ("51.0", "8×48×48", "60.0 s"),
    ]
    assert "does better" not in text and "beats the network's start (quick TV) by 4.00 dB" in text
    rows = table_rows(folder)
    assert rows["Network's start (quick TV)"][0] == "28.00"
    time = rows["Method"].index("Training (s)")
    assert [row[time] for row in rows.values()][3:] == ["20.0", "60.0", "900"]
    assert [row["equal"] for row in results(folder)] == ["steps", "steps", "voxels"] * 3 + [""]
    assert {row["start_psnr"] for row in results(folder)} == {"28.0", ""}


@pytest.mark.parametrize(
    ("gap", "spread", "reversed_"),
    [(1, 0.01, True), (1, 1, False), (0.02, 0, False), (-1, 0, False)],
)
def test_only_a_clear_reversal_on_the_external_set_is_announced(builder, gap, spread, reversed_):
    ease = np.arange(6.0)
    for seed, luck in enumerate((-spread, 0, spread)):
        builder.add({"seed": seed}, mib=20, volumes=ease + 30 + luck, external=ease + 20 + luck)
    builder.add({"method": "tv"}, volumes=ease + 29, external=ease + 20 + gap)
    lead, lines = answers(load_results(folder := builder.write()))[-1]
    assert lead.endswith("of 1 pair." if reversed_ else "no clear ranking of the test volumes.")
    assert ("and 1.00 dB below it on the external" in lines[-1]) == reversed_
    assert table_rows(folder)["TV"][:2] == ["31.50", f"{22.5 + gap:.2f}"]


def test_a_budgets_best_model_is_not_advised_over_a_better_baseline(builder) -> None:
    builder.add({"patch": "8x16x16"}, 28, 10)
    builder.add({"patch": "8x32x32"}, 31, 20)
    builder.add({"method": "tv"}, 29)
    small, large = opening(builder.write())[-2:]
    assert small.endswith("(TV) does better on validation.") and "TV" not in large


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


def test_what_flatters_or_changes_the_scores_is_said(builder) -> None:
    repair = "scan03: 12 dead pixels were repaired."
    builder.add({"start": "tv"}, 30, 20, notes=[repair])
    assert not re.search("very operator|least_squares", markdown_table(builder.write()))
    builder.add({"least_squares.iterations": 5}, 30, 20, notes=[repair], inverse_crime=True)
    text = markdown_table(builder.write(notes=["Given but unused: tile."]))
    for words in ("very operator", f"- {repair}", "unused"):
        assert text.count(words) == 1


def test_every_cell_that_ends_below_its_start_is_named(builder) -> None:
    builder.add({}, mib=20, volumes=(33, 34), start=(31, 32))
    builder.add({"data_step": "cg"}, mib=20, volumes=(30, 31), start=(31, 32), val_psnr=31)
    text = markdown_table(builder.write(axes=("data_step",)))
    (line,) = re.findall(".*below its own start.*", text)
    assert line.endswith("data step cg” ends below its own start: by 1.00 dB on the test volumes.")
