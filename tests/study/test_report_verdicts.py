"""Verdicts against SciPy and a seeded simulation. With `-s`, the simulation prints its rates."""

import re
from itertools import product

import numpy as np
import pytest
from scipy import stats

from tests.study.report_studies import StudyBuilder
from unrollkit.study.report.results import load_results
from unrollkit.study.report.sentences import answers
from unrollkit.study.report.table import effects_table
from unrollkit.study.report.verdict import difference
from unrollkit.study.report.words import interval_text

RUNS = 500


def simulate(seeds, volumes, *, gap=0.0, seed=1.0, scan=0.5, interaction=0.0, other_seeds=None):
    """The share of studies with a verdict, for rows `gap` apart.

    `seed`, `scan` and `interaction` are the standard deviations of a row's effects of a seed, of
    a seed on one volume, and of a volume. With `other_seeds=0` the second row has no seed.
    """
    rng = np.random.default_rng([seeds, volumes])

    def row(count, level):
        scores = level + interaction * rng.normal(size=volumes)
        noise = seed * rng.normal(size=(count, 1)) + scan * rng.normal(size=(count, volumes))
        return dict(enumerate(scores + noise)) if count else {None: scores}

    found = []
    for _ in range(RUNS):
        ease = 3 * rng.normal(size=volumes)
        other = row(seeds if other_seeds is None else other_seeds, ease)
        found.append(difference(row(seeds, ease + gap), other))
    share = np.mean([d.clears() for d in found])
    print(f"\n{seeds=} {volumes=} {gap=:.2f} {seed=} {interaction=} {other_seeds=}: {share:.1%}")
    return share


@pytest.mark.parametrize(("seeds", "volumes"), [*product((2, 3, 10), (2, 3, 8))])
def test_rows_that_are_equal_on_average_seldom_get_a_verdict(seeds, volumes) -> None:
    for case in (
        *({"seed": 0}, {"other_seeds": 0}, {"other_seeds": 4}),
        *({"interaction": 10}, {"interaction": 1, "other_seeds": 0}),
    ):
        assert simulate(seeds, volumes, **case) <= 0.07


@pytest.mark.parametrize(("volumes", "share"), [(2, 0.35), (8, 0.75)])
def test_ten_seeds_find_a_gap_of_one_and_a_half_standard_deviations(volumes, share) -> None:
    assert simulate(10, volumes, gap=1.5 * np.sqrt(1 + 0.25 / volumes)) >= share


def test_intervals_agree_with_scipy() -> None:
    a, b = np.random.default_rng(0).normal(size=(2, 5, 4))
    first, second, fixed = dict(enumerate(a)), dict(enumerate(b)), {None: b[0]}

    def half(result) -> float:
        return np.ptp(result.confidence_interval()) / 2

    paired = difference(first, dict(reversed(second.items())))
    over_seeds, over_volumes = (half(stats.ttest_rel(a.mean(n), b.mean(n))) for n in (1, 0))
    assert paired.gain == pytest.approx(a.mean() - b.mean())
    assert paired.margin == pytest.approx(np.hypot(over_seeds, over_volumes))
    one_sample = stats.ttest_1samp(a.mean(1), b[0].mean())
    assert difference(first, fixed).margin == pytest.approx(
        np.hypot(half(one_sample), half(stats.ttest_rel(a.mean(0), b[0])))
    )
    assert difference({None: a[0]}, fixed).margin == pytest.approx(
        half(stats.ttest_rel(a[0], b[0]))
    )
    welch = stats.ttest_ind(a.mean(1), b[:3].mean(1), equal_var=False)
    unpaired = np.hypot(half(welch), half(stats.ttest_rel(a.mean(0), b[:3].mean(0))))
    assert difference(first, dict(enumerate(b[:3]))).margin >= unpaired


def against_tv(tmp_path, gains, offsets, **tv) -> tuple[str, list[str]]:
    """The sentence and the table's row of a model that gains `gains` on TV, volume by volume."""
    builder, levels = StudyBuilder(tmp_path), 25.0 + 3 * np.arange(len(gains))
    for seed, offset in enumerate(offsets):
        builder.add({"seed": seed}, mib=20, volumes=levels + gains + offset, val_psnr=40)
    builder.add({"method": "tv"}, volumes=levels, **tv)
    results = load_results(builder.write())
    sentence = answers(results)[0][1][0].replace("“Unrolled 3D, 8×32×32”", "Net")
    sentence = re.sub(r"[Tt]otal variation \(TV\)", "TV", sentence).partition(" The scores")[0]
    _, gain, interval, _, _, verdict, _ = effects_table(results)[0].lines[0].texts
    return sentence, [gain, interval, verdict]


FIVE = (-0.1, -0.1, 0, 0.1, 0.1)  # a standard deviation of 0.1, and so a margin of 0.124


@pytest.mark.parametrize(
    ("gains", "offsets", "sentence", "row"),
    [
        (
            (1.8, 2.3, 2.0),
            FIVE,
            "Net beats TV by 2.03 dB (95% interval +1.40 to +2.67) and is ahead on 3 of 3 test "
            "volumes.",
            ["+2.03", "+1.40 to +2.67", "better"],
        ),
        (
            (-1.8, -2.3, -2.0),
            FIVE,
            "TV beats Net by 2.03 dB (95% interval +1.40 to +2.67) and is ahead on 3 of 3 test "
            "volumes.",
            ["−2.03", "−2.67 to −1.40", "worse"],
        ),
        (
            (1.8, 2.3),
            FIVE,
            "Net scores 2.05 dB above TV (95% interval −1.13 to +5.23) and is ahead on 2 of 2 test "
            "volumes. A verdict needs more volumes.",
            ["+2.05", "−1.13 to +5.23", "needs more volumes"],
        ),
        (
            (0.3, 0.3, 0.3),
            (-0.2, 0, 0.2),
            "Net scores 0.30 dB above TV (95% interval −0.20 to +0.80) and is ahead on 3 of 3 test "
            "volumes. A verdict needs more seeds.",
            ["+0.30", "−0.20 to +0.80", "needs more seeds"],
        ),
        (
            (1.8, 2.3, 2.0),
            (0,),
            "Net beats TV by 2.03 dB (95% interval over volumes +1.41 to +2.66) and is ahead on 3 "
            "of 3 test volumes.",
            ["+2.03", "+1.41 to +2.66", "better"],
        ),
        (
            (0.06, 0.07, 0.08),
            (0,),
            "Net scores 0.07 dB above TV (95% interval over volumes +0.05 to +0.09) and is ahead "
            "on 3 of 3 test volumes. A verdict needs more seeds.",
            ["+0.07", "+0.05 to +0.09", "needs more seeds"],
        ),
        (
            (2,),
            FIVE,
            "Net scores 2.00 dB above TV on the test set. A verdict needs more volumes.",
            ["+2.00", "–", "needs more volumes"],
        ),
    ],
)
def test_a_sentence_names_who_beats_whom_and_how_surely(tmp_path, gains, offsets, sentence, row):
    assert against_tv(tmp_path, gains, offsets) == (sentence, row)


def test_a_verdict_agrees_with_the_interval_that_is_printed_beside_it() -> None:
    for gain in np.linspace(-0.02, 0.02, 81):
        d = difference({None: gain + np.array([-0.001, 0, 0.001])}, {None: np.zeros(3)})
        printed = interval_text(*d.interval)
        low, high = map(float, printed.replace("−", "-").split(" to "))
        assert d.clears() != (low <= 0 <= high)
        assert "+0.00" not in printed


def test_a_record_without_each_scans_score_gives_no_verdict(tmp_path) -> None:
    assert against_tv(tmp_path, (2, 2, 2), FIVE, scores=[])[1][::2] == [
        "+2.00",
        "needs more volumes",
    ]
