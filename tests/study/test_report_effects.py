"""Effects and findings, on made-up studies whose scores are sums of known terms."""

import itertools

import numpy as np
import pytest
from scipy import stats

from tests.study.report_studies import StudyBuilder
from tests.study.report_texts import markdown_table, printed, published
from unrollkit.settings.presets import PRESETS
from unrollkit.study.plan import plan_study
from unrollkit.study.report.effects import effects as effect_table
from unrollkit.study.report.effects import importances
from unrollkit.study.report.findings import FINDINGS, findings
from unrollkit.study.report.results import load_results
from unrollkit.study.request import StudyRequest

EASE = np.array([0.0, 2, 4, 7])


@pytest.fixture
def builder(tmp_path):
    return StudyBuilder(tmp_path)


def effects(folder):
    table = effect_table(load_results(folder))
    return table.set_index(table[["axis", "from", "to"]].map(str).agg(" ".join, axis=1))


def test_a_sweep_of_all_four_axes_gives_each_ones_term_and_cost(builder):
    patches = {"32x32": (-0.9, 1), "8x16x16": (-0.6, 2), "8x32x32": (0, 5)}
    axes = ("patch", "unroll_depth", "approximation", "seed")
    rng, by_depth = np.random.default_rng(0), {1: [], 3: []}
    for cell in itertools.product(patches, (1, 3), (False, True), range(3)):
        patch, depth, approximated, _ = cell
        scores = 30 + EASE + patches[patch][0] + 0.2 * depth - 0.1 * approximated
        by_depth[depth].append(scores := scores + 0.01 * rng.normal(size=4))
        time = {"train_seconds": 10 * depth * (1 - 0.25 * approximated)}
        settings = dict(zip(axes, cell, strict=True))
        builder.add(settings, mib=depth * patches[patch][1], volumes=scores, metrics=time)
    builder.add({"method": "tv"}, volumes=28 + EASE)
    builder.add({"method": "fdk"}, volumes=18 + EASE)
    table = effects(builder.write(axes=axes[:3]))
    expected = {
        "method tv unrolled": (2.6, np.nan, np.nan, 4.41, 1),
        "dims 2 3": (0.9, 5, 1, 1.59, 4),
        "patch 8x16x16 8x32x32": (0.6, 2.5, 1, np.nan, 4),
        "unroll_depth 1 3": (0.4, 3, 3, np.nan, 6),
        "approximation False True": (-0.1, 1, 0.75, 0.04, 6),
    }
    assert list(table.index) == list(expected)
    figures = table[["psnr_gain", "memory_ratio", "time_ratio", "published", "pairs"]]
    np.testing.assert_allclose(figures.astype(float), list(expected.values()), atol=0.02)
    gains = np.subtract(by_depth[3], by_depth[1]).reshape(6, 3, 4).mean(0)
    halves = [np.ptp(stats.ttest_1samp(gains.mean(n), 0).confidence_interval()) / 2 for n in (0, 1)]
    low, high = table.loc["unroll_depth 1 3", ["low", "high"]]
    assert (high - low) / 2 == pytest.approx(np.hypot(*halves))


def test_methods_are_paired_on_one_patch_or_else_by_the_best_of_each(builder):
    for method, patch, psnr in (
        *(("unrolled", "8x16x16", 30), ("unrolled", "8x32x32", 31.2)),
        *(("postprocess", "8x32x32", 29), ("postprocess", "8x48x48", 29.1)),
    ):
        builder.add({"method": method, "patch": patch, "start": "fdk"}, psnr, 10)
    staged = {"patch": "16x16x16", "unroll_depth": 6, "start": "least_squares"}
    builder.add(
        staged, 34, 5, {"trains": True, "method_label": "Staged"}, extra={"method": "staged"}
    )
    table = effects(builder.write(axes=("method", "patch", "start", "unroll_depth")))
    assert dict(zip(table.index, table.psnr_gain, strict=True)) == pytest.approx(
        {
            "method postprocess staged": 4.9,
            "method unrolled staged": 2.8,
            "method postprocess unrolled": 2.2,
            "patch 8x16x16 8x32x32": 1.2,
            "patch 8x32x32 8x48x48": 0.1,
        }
    )
    assert table.within.iloc[1] == "Unrolled 3D, 8×32×32 → Staged 3D, 16×16×16, 6 stages"


def test_equal_voxels_are_an_axis_and_end_at_the_largest_patch(builder):
    for settings, psnr, seconds, voxels in (
        ({"patch": "8x16x16"}, 28, 20, 1000),
        ({"patch": "8x48x48"}, 30, 60, 9000),
        ({"patch": "8x16x16", "accumulation": 9, "voxels": 9000}, 29.5, 900, 9000),
    ):
        builder.add(settings, psnr, 10, metrics={"train_seconds": seconds, "voxels_seen": voxels})
    table = effects(builder.write(axes=("patch", "voxels")))
    assert table[["axis", "within", "psnr_gain"]].to_numpy().tolist() == [
        ["patch", "Unrolled 3D", 2],
        ["equal", "Unrolled 3D, 8×16×16", 1.5],
        ["patch", "Unrolled 3D, equal voxels", 0.5],
    ]
    assert table.time_ratio.iloc[1] == pytest.approx(45)


def test_no_effect_spans_two_settings_or_two_problems(builder):
    builder.add({"lr": 0.1, "unroll_depth": 1}, 30, 10)
    builder.add({"lr": 0.2, "unroll_depth": 2}, 31, 10)
    builder.add({"lr": 0.1, "unroll_depth": 2}, 20, 10, data="other")
    assert effect_table(load_results(builder.write(axes=("lr", "unroll_depth")))).empty


def test_a_search_names_the_setting_that_matters(builder):
    rng = np.random.default_rng(0)
    for _ in range(16):
        lr, depth = float(10 ** rng.uniform(-4, -2)), int(rng.integers(1, 6))
        point = {"lr": lr, "unroll_depth": depth, "patch": str(rng.choice(["32x32", "8x16x16"]))}
        builder.add(point, 40 + 2 * np.log10(lr), 10 * depth)
    folder = builder.write("search", ("lr", "unroll_depth", "patch"))
    shares = importances(load_results(folder))
    assert shares.val_psnr["lr"] > 0.8 and shares.peak_memory_bytes["unroll_depth"] > 0.8
    assert "Learning rate" in printed(folder, 120)


def reproduced(builder, **changes):
    cells = {
        "ours": ({"patch": "8x32x32"}, 32, 14, 100),
        "flat": ({"patch": "32x32"}, 31, 3, 30),
        "small": ({"patch": "8x16x16"}, 31.5, 5, 50),
        "whole": ({"patch": "full"}, 32.2, 90, 900),
        "fitted": ({"patch": "8x32x32", "approximation": True}, 31.9, 14, 70),
        "post": ({"patch": "8x32x32", "method": "postprocess"}, 30, 8, 50),
    }
    for name, (settings, *usual) in cells.items():
        psnr, mib, seconds = changes.get(name, usual)
        for seed in range(3):
            scores = {"volumes": EASE + psnr, "metrics": {"train_seconds": seconds}}
            ended = scores if np.any(psnr) else {"status": "out_of_memory"}
            builder.add(settings | {"seed": seed}, mib=mib, **ended)
    builder.add({"method": "tv"}, volumes=EASE + 29)
    return findings(load_results(builder.write("findings", ("patch", "approximation", "method"))))


def test_each_finding_compares_its_own_two_cells(builder):
    table = reproduced(builder)
    assert list(table.psnr_gain) == pytest.approx([2, 1, 3, -0.2, -0.1, 0.5, 1.5])
    assert set(table.verdict) == {"holds"}
    assert (table.time_ratio[4], table.memory_ratio[6]) == pytest.approx((0.7, 5 / 8))
    assert "| 3D over 2D, unrolled | +1.59 | +1.00 |" in markdown_table(builder.out / "study")


@pytest.mark.parametrize(
    ("changes", "line", "outcome"),
    [
        ({"flat": (33, 3, 30)}, 1, ["fails", ""]),
        (
            {"flat": (31.9 + np.array([-1, 1, -1, 1]), 3, 30)},
            1,
            ["undecided", "needs more volumes"],
        ),
        ({"whole": (0, None, 0)}, 3, ["holds", "the whole volume does not fit"]),
        ({"whole": (32, 14, 100)}, 3, ["fails", "it saves no memory"]),
        ({"fitted": (32, 14, 110)}, 4, ["fails", "it saves no time"]),
        ({"fitted": (31, 14, 70)}, 4, ["fails", ""]),
        ({"post": (30, 4, 50)}, 6, ["undecided", "no two cells test it"]),
        ({"post": (0, None, 0)}, 0, ["undecided", "a cell has no score"]),
    ],
)
def test_a_finding_can_fail_or_stay_undecided(builder, changes, line, outcome):
    assert list(reproduced(builder, **changes).loc[line, ["verdict", "reason"]]) == outcome


@pytest.mark.parametrize("preset", ["cbct", "mri"])
def test_the_papers_gains_follow_from_its_tables(preset):
    psnr, third = (published(f"paper-{preset}", kind) for kind in ("baselines", "ablation"))
    ours, boxes = psnr["Unrolled 3D, partitioned"], third["With partitioning"]
    gains = [ours - psnr[name] for name in ("DRUNet 3D", "Unrolled 2D, partitioned", "TV")]
    gains += [boxes - third["Unrolled 3D"], third["With both"] - boxes]
    stated = [claims[preset == "mri"].gain for claims in FINDINGS.values()]
    np.testing.assert_allclose(stated[:5], gains, atol=0.0051)


@pytest.mark.parametrize("preset", PRESETS)
def test_reproduce_plans_a_pair_for_each_finding_from_the_papers_start(preset, tmp_path):
    study = plan_study(StudyRequest("reproduce", preset, out=str(tmp_path), dry_run=True))[0]
    study.save()
    table = findings(load_results(study.folder))
    assert table["from"][:6].notna().all()
    assert len(study.trials) == 7 + (preset in ("demo-mri", "demo-radial"))
    starts = {trial.settings.start for trial in study.trials.values() if trial.settings.trains}
    assert starts == {"fdk" if "cbct" in preset else "adjoint"}
