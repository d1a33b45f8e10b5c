"""Verdicts against SciPy and a seeded simulation. With `-s`, the simulation prints its rates."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from tests.study.report_studies import StudyBuilder
from unrollkit.study.report.build import _load
from unrollkit.study.report.findings import headlines
from unrollkit.study.report.table import differences_table
from unrollkit.study.report.verdict import difference

RUNS = 1000


def simulate(seeds, volumes, *, gap=0.0, seed=1.0, scan=0.5, interaction=0.0, other_seeds=None):
    """The shares of studies with a general verdict and with any, for cells `gap` apart.

    `seed`, `scan` and `interaction` are the standard deviations of a cell's effects of a seed, of
    a seed on one volume, and of a volume. With `other_seeds=0` the second cell has no seed.
    """
    rng = np.random.default_rng([seeds, volumes])

    def cell(count, level):
        scores = level + interaction * rng.normal(size=volumes)
        noise = seed * rng.normal(size=(count, 1)) + scan * rng.normal(size=(count, volumes))
        return dict(enumerate(scores + noise)) if count else {None: scores}

    found = []
    for _ in range(RUNS):
        ease = 3 * rng.normal(size=volumes)
        other = cell(seeds if other_seeds is None else other_seeds, ease)
        found.append(difference(cell(seeds, ease + gap), other))
    general = np.mean([d.verdict in ("better", "worse") for d in found])
    any_verdict = np.mean([d.verdict != "no verdict" for d in found])
    print(f"\n{seeds=} {volumes=} {gap=:.2f} {seed=} {interaction=} {other_seeds=}:", end=" ")
    print(f"general {general:.1%}, any {any_verdict:.1%}", end=" ")
    return general, any_verdict


@pytest.mark.parametrize(("seeds", "volumes"), [*product((2, 3, 10), (1, 2, 8))])
def test_equal_cells_are_seldom_called_different(seeds, volumes) -> None:
    for case in ({}, {"seed": 0}, {"other_seeds": 0}, {"other_seeds": 4}):
        assert simulate(seeds, volumes, **case)[1] <= 0.07


@pytest.mark.parametrize(("seeds", "volumes"), [*product((2, 3, 10), (2, 3, 8))])
def test_cells_that_are_equal_only_on_average_over_volumes_seldom_get_a_verdict(seeds, volumes):
    """On a few given volumes they do differ, and a verdict on those volumes alone is true."""
    for case in ({"interaction": 1}, {"interaction": 10}, {"interaction": 1, "other_seeds": 0}):
        general, any_verdict = simulate(seeds, volumes, **case)
        assert general <= 0.07
        assert any_verdict <= 0.07 or volumes < 8


@pytest.mark.parametrize(("volumes", "general"), [(1, 0), (2, 0.35), (8, 0.75)])
def test_ten_seeds_find_a_gap_of_one_and_a_half_standard_deviations(volumes, general) -> None:
    found = simulate(10, volumes, gap=1.5 * np.sqrt(1 + 0.25 / volumes))
    assert found[0] >= general and found[1] >= 0.8
    # The hardest case: a seed's luck on one volume says nothing of its luck on the next.
    assert simulate(10, volumes, gap=1.5 * 0.5 / np.sqrt(volumes), seed=0)[1] >= 0.5


def test_intervals_agree_with_scipy() -> None:
    a, b = np.random.default_rng(0).normal(size=(2, 5, 4))
    first, second, fixed = dict(enumerate(a)), dict(enumerate(b)), {None: b[0]}

    def half(result) -> float:
        return np.ptp(result.confidence_interval()) / 2

    paired = difference(first, dict(reversed(second.items())))
    over_seeds, over_volumes = (half(stats.ttest_rel(a.mean(n), b.mean(n))) for n in (1, 0))
    assert paired.gain == pytest.approx(a.mean() - b.mean())
    assert paired.seed_margin == pytest.approx(over_seeds)
    assert paired.margin == pytest.approx(np.hypot(over_seeds, over_volumes))
    one_sample = stats.ttest_1samp(a.mean(1), b[0].mean())
    assert difference(first, fixed).seed_margin == pytest.approx(half(one_sample))
    assert difference({None: a[0]}, fixed).margin == pytest.approx(
        half(stats.ttest_rel(a[0], b[0]))
    )
    welch = stats.ttest_ind(a.mean(1), b[:3].mean(1), equal_var=False)
    assert difference(first, dict(enumerate(b[:3]))).seed_margin >= half(welch)


def against_tv(tmp_path, gains, offsets, **tv) -> tuple[str, list[str]]:
    """The sentence and the table's row of a model that gains `gains` on TV, volume by volume."""
    builder, levels = StudyBuilder(tmp_path), 25.0 + 3 * np.arange(len(gains))
    for seed, offset in enumerate(offsets):
        builder.add({"seed": seed}, mib=20, volumes=levels + gains + offset, val_psnr=40)
    builder.add({"method": "tv"}, volumes=levels, **tv)
    study = _load(builder.write())
    return headlines(*study)[0][1], differences_table(*study)[0].rows[0].texts[1:]


FIVE = (-0.1, -0.1, 0, 0.1, 0.1)  # a standard deviation of 0.1, and so a margin of 0.124


def test_two_volumes_give_a_verdict_on_themselves_alone(tmp_path) -> None:
    sentence, row = against_tv(tmp_path, (1.8, 2.3), FIVE)
    assert sentence == (
        "Against TV: +2.05 dB, better on these 2 test volumes (95% interval over 5 seeds: +1.93 to "
        "+2.17). No verdict for other volumes (95% interval over 5 seeds and 2 test volumes: −1.13 "
        "to +5.23)."
    )
    assert row[:4] == ["+2.05", "+1.80 to +2.30", "+1.93 to +2.17", "−1.13 to +5.23"]


@pytest.mark.parametrize(
    ("gains", "offsets", "words"),
    [
        ((1.8, 2.3, 2.0), FIVE, "dB, better (95% interval over 5 seeds and 3 test volumes: +1.40"),
        ((-1.8, -2.3, -2.0), FIVE, "−2.03 dB, worse (95%"),
        ((-0.5, 2.5), FIVE, "+1.00 dB, no verdict (95%"),
        (
            (2,),
            FIVE,
            "on this test volume (95% interval over 5 seeds: +1.88 to +2.12). It does not",
        ),
        ((1.8, 2.3, 2.0), (0,), "no verdict (one seed gives no spread; 95% interval over 3 test"),
        ((1e-6, 1e-6), (0, 0), "+0.00 dB, no verdict"),
    ],
)
def test_a_sentence_says_what_its_interval_covers(tmp_path, gains, offsets, words) -> None:
    sentence, row = against_tv(tmp_path, gains, offsets)
    assert words in sentence
    assert "nan" not in sentence + "".join(row)


def test_a_record_without_each_scans_score_allows_a_verdict_on_its_volumes_alone(tmp_path) -> None:
    sentence, row = against_tv(tmp_path, (2, 2, 2), FIVE, scores=[])
    assert "+2.00 dB, better on th" in sentence and "not cover other volumes" in sentence
    assert row[:4] == ["+2.00", "–", "+1.88 to +2.12", "–"]
