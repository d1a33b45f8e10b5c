"""The sentences that open a report."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.study.report_studies import StudyBuilder
from tests.study.report_texts import bold, markdown_table, opening, printed, results, table_rows
from unrollkit.study.report.findings import answers
from unrollkit.study.report.results import load_results


@pytest.fixture
def builder(tmp_path: Path) -> StudyBuilder:
    return StudyBuilder(tmp_path)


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


def test_what_flatters_or_changes_the_scores_is_said(builder) -> None:
    repair = "scan03: 12 dead pixels were repaired."
    builder.add({"start": "tv"}, 30, 20, notes=[repair])
    assert not re.search("very operator|least_squares", markdown_table(builder.write()))
    builder.add({"least_squares.iterations": 5}, 30, 20, notes=[repair], inverse_crime=True)
    text = markdown_table(builder.write(notes=["Given but unused: tile."]))
    for words in ("very operator", f"- {repair}", "unused"):
        assert text.count(words) == 1


def test_a_network_that_is_worse_than_its_start_is_not_flattered(builder) -> None:
    builder.add({}, mib=20, volumes=(30, 31), start=(31, 32))
    _, test, validation = opening(builder.write())
    assert test.startswith("The network's start (TV) scores 1.00 dB above “Unrolled")
    assert validation.endswith("is worse than its own start.")
