"""The paper's findings, and whether each holds in a study."""

import math
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from unrollkit.study.report.names import Row, each, sides
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import MEMORY, TRAINING
from unrollkit.study.report.verdict import FIGURES, compare, cost, figures
from unrollkit.study.report.words import signed

#: A saving holds if it loses at most so many dB more than in the paper.
SLACK = 0.5


class Claim(NamedTuple):
    #: The mean over the samplings of Tables 1 to 3. Appendix C gives only words.
    gain: float = math.nan
    words: str = ""
    #: It holds if our gain is surely above this, and our ratio of the cost `saves` is below 1.
    mark: float = 0
    saves: str = ""


#: Each finding in cone-beam CT and in Cartesian MRI.
FINDINGS = {
    "Unrolled over post-processing, in 3D": (Claim(1.76), Claim(1.96)),
    "3D over 2D, unrolled": (Claim(1.59), Claim(0.87)),
    "Unrolled over TV": (Claim(4.41), Claim(4.48)),
    "Partitioning saves memory": (
        Claim(words="makes training possible", mark=-math.inf, saves=MEMORY),
        Claim(-0.38, "at half the memory", -0.38 - SLACK, MEMORY),
    ),
    "The approximation costs little": (
        Claim(0.04, "in 0.73 of the time", 0.04 - SLACK, TRAINING),
        Claim(-0.76, "in the same time", -0.76 - SLACK),
    ),
    "A larger patch is better": (Claim(words="yes"), Claim(words="up to 8×128×128")),
    "At equal memory, unrolled beats post-processing": (Claim(words="yes"), Claim(words="yes")),
}
_COLUMNS = ("finding", "paper", "published", *FIGURES, "verdict", "reason", "from", "to", "problem")


def published_gain(change: tuple[str, Any, Any], rows: list[Row]) -> float:
    """The paper's gain for this change of an axis, which leads to `rows`, or NaN."""
    modality = rows[0].settings["modality"]
    if modality not in ("cbct", "mri") or rows[0].method != "unrolled":
        return math.nan
    gains = [claims[modality == "mri"].gain for claims in FINDINGS.values()]
    whole = any(row.settings["patch"] == "full" for row in rows)
    known = [
        (("method", "postprocess", "unrolled"), gains[0]),
        (("dims", 2, 3), gains[1]),
        (("method", "tv", "unrolled"), gains[2]),
        (("patch", change[1], "full"), -gains[3]),
        (("approximation", False, True), math.nan if whole else gains[4]),
    ]
    deep = any(row.dims == 3 for row in rows)
    return next((gain for other, gain in known if other == change and deep), math.nan)


def findings(results: Results) -> pd.DataFrame:
    """A line for each finding in each problem, if the study is of the kind `findings`."""
    lines = []
    problems = results.rows.groupby("problem", sort=False) if results.kind == "findings" else ()
    for _, rows in problems:
        mri = rows.settings.iloc[0]["modality"] in ("mri", "radial")
        for (name, claims), (row, other) in zip(FINDINGS.items(), _cells(rows), strict=True):
            claim = claims[mri]
            paper = [signed(claim.gain)] * math.isfinite(claim.gain) + [claim.words]
            line: dict[str, object] = {"finding": name, "paper": ", ".join(filter(None, paper))}
            line |= {"published": claim.gain, "problem": rows.problem_name.iloc[0]}
            lines.append(line | _judged(results, claim, row, other))
    return pd.DataFrame(lines, columns=_COLUMNS)


def _cells(rows: pd.DataFrame) -> list[tuple[Row | None, Row | None]]:
    """The two rows that test each finding. Of several that fit, validation picks one."""
    rows = rows[rows.equal != "voxels"].sort_values("val_psnr", ascending=False)
    patch = rows.settings.map(lambda settings: settings.get("patch"))
    exact = ~rows.settings.map(lambda settings: bool(settings.get("approximation")))
    unrolled, post = rows.method == "unrolled", rows.method == "postprocess"
    boxes = unrolled & exact & (rows.dims == 3) & (patch != "full")
    sizes = sorted(set(patch[boxes]), key=lambda name: math.prod(sides(name)))
    largest = patch.isin(sizes[-1:])

    def pick(wanted: pd.Series) -> Row | None:
        return next(iter(each(rows[wanted])), None)

    ours, scored = pick(boxes & largest), (rows.dims == 3) & (rows.scored > 0)
    within = [
        (a, b)
        for a, b in product(each(rows[boxes & scored]), each(rows[post & scored]))
        if cost([(a, b)], MEMORY) <= 1.05
    ]
    return [
        (ours, pick(post & largest)),
        (ours, pick(unrolled & exact & (rows.dims == 2))),
        (ours, pick(rows.method == "tv")),
        (ours, pick(unrolled & exact & (patch == "full"))),
        (pick(unrolled & ~exact & largest), ours),
        (ours, pick(boxes & ~largest & patch.isin(sizes[:1]))),
        max(within, key=lambda pair: cost([pair], MEMORY), default=(None, None)),
    ]


def _judged(
    results: Results, claim: Claim, row: Row | None, other: Row | None
) -> dict[str, object]:
    if row is None or other is None:
        return {"verdict": "undecided", "reason": "no two cells test it"}
    names: dict[str, object] = {"from": other.name, "to": row.name}
    if claim.saves == MEMORY and row.scored and other.status in ("out_of_memory", "skipped"):
        return names | {"verdict": "holds", "reason": "the whole volume does not fit"}
    if not (row.scored and other.scored):
        return names | {"verdict": "undecided", "reason": "a cell has no score"}
    ours = compare(results, pairs := [(row, other)])
    if claim.saves and cost(pairs, claim.saves) >= 1:
        verdict, reason = "fails", "it saves no " + ("memory" if claim.saves == MEMORY else "time")
    elif ours.clears(claim.mark) or claim.mark == -math.inf:
        verdict, reason = "holds" if ours.gain > claim.mark else "fails", "one seed" * ours.one_seed
    else:
        verdict, reason = "undecided", f"needs {ours.needs(claim.mark)}"
    return names | figures(ours, pairs) | {"verdict": verdict, "reason": reason}
