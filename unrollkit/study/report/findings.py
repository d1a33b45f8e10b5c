"""What the figures say, in sentences: differences against the seeds' spread, and caveats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from unrollkit.study.report.cells import Cell, best, grouped, memory_kinds
from unrollkit.study.report.saved import UNFINISHED, Study
from unrollkit.study.report.words import MEMORY_KINDS, bytes_text, counted, plain, status_name

#: A study with more neighbouring pairs than this gets no sentence for each.
_MOST_PAIRS = 16


@dataclass(frozen=True)
class Difference:
    """The test PSNR of `cell` less that of `other`."""

    cell: Cell
    other: Cell

    @property
    def gain(self) -> float:
        return self.cell.mean("psnr") - self.other.mean("psnr")

    @property
    def spread(self) -> float | None:
        """The sum of both standard deviations; None if a cell that has a seed ran only one."""
        stats = [cell.stat("psnr") for cell in (self.cell, self.other) if cell.seeded]
        spreads = [stat.spread for stat in stats if stat and stat.spread is not None]
        return sum(spreads) if stats and len(spreads) == len(stats) else None

    @property
    def within_spread(self) -> bool:
        return self.spread is not None and abs(self.gain) <= self.spread

    @property
    def text(self) -> str:
        return f"{self.gain:+.2f} dB".replace("-", "−")

    @property
    def sentence(self) -> str:
        verdict = ""
        if self.spread is not None:
            side = "within" if self.within_spread else "beyond"
            verdict = f", {side} the seeds' spread of {self.spread:.2f} dB"
        return f"{_quoted(self.cell)} against {_quoted(self.other)}: {self.text}{verdict}."


def neighbours(study: Study, cells: Sequence[Cell]) -> list[Difference]:
    """The comparisons that this kind of study is run for."""
    trained = [cell for cell in cells if cell.trained]
    if study.kind in ("search", "baselines"):
        return []
    if study.kind == "recipe":
        # A step that has no score breaks the chain: its gain must not go to the next one.
        chains = list(grouped(trained, lambda c: c.label and tuple(c.details.values())).values())
    elif study.kind == "ablation":
        # Each approximation against the exact operator, then partitioning against none.
        patches = grouped(trained, lambda cell: (cell.method, cell.settings["patch"])).values()
        chains = [[first, other] for first, *others in patches for other in others]
        chains += _along(trained, "patch")
    elif study.kind == "dimensions":
        chains = []
        for group in grouped(trained, lambda cell: cell.method).values():
            chosen = (best(cell for cell in group if cell.dims == dims) for dims in (2, 3))
            chains.append([cell for cell in chosen if cell])
    else:
        keys = {"axis": [study.x or ""], "tradeoff": ["patch"]}.get(study.kind, [*study.axes])
        scored = [cell for cell in trained if cell.has("psnr")]
        chains = [chain for key in keys for chain in _along(scored, key)]
    pairs = [Difference(after, before) for chain in chains for before, after in pairwise(chain)]
    return [pair for pair in pairs if pair.cell.has("psnr") and pair.other.has("psnr")]


def _along(cells: Sequence[Cell], key: str) -> list[list[Cell]]:
    return list(grouped(cells, lambda cell: cell.name_without(key)).values())


def _chosen(cells: Sequence[Cell]) -> Cell | None:
    """The top of the front, which keeps to the budget; or the best model if there is no front."""
    scored = [cell for cell in cells if cell.trained and cell.has("psnr")]
    return best(cell for cell in scored if cell.on_front) or best(scored)


def _peers(chosen: Cell, cells: Sequence[Cell]) -> list[Cell]:
    return [c for c in cells if c is not chosen and c.problem == chosen.problem and c.has("psnr")]


def _quoted(cell: Cell) -> str:
    return f'"{cell.name}"' if cell.label else cell.name


def headline(study: Study, cells: Sequence[Cell]) -> list[str]:
    """The model that validation picks, against the pick of each other method."""
    chosen = _chosen(cells)
    stat = chosen.stat("psnr") if chosen else None
    if chosen is None or stat is None:
        return []
    rule = "by validation PSNR"
    if study.budget_bytes and chosen.on_front:
        rule += f" within {bytes_text(study.budget_bytes)}"
    sentences = [f"Best {rule}: {_quoted(chosen)}, with {stat.text(2)} dB on test volumes."]
    others = [cell for cell in _peers(chosen, cells) if cell.method != chosen.method]
    picks = (best(group) for group in grouped(others, lambda cell: cell.method).values())
    rivals = sorted((Difference(chosen, pick) for pick in picks if pick), key=lambda d: d.gain)
    return sentences + [rival.sentence for rival in rivals]


def comparisons(study: Study, cells: Sequence[Cell]) -> list[str]:
    """The headline, the study's own comparisons, and every tie with the best model."""
    pairs = neighbours(study, cells)
    pairs = pairs if len(pairs) <= _MOST_PAIRS else []
    if chosen := _chosen(cells):
        told = {frozenset((pair.cell, pair.other)) for pair in pairs}
        ties = (Difference(chosen, cell) for cell in _peers(chosen, cells))
        pairs += [t for t in ties if t.within_spread and frozenset((chosen, t.other)) not in told]
    return list(dict.fromkeys(headline(study, cells) + [pair.sentence for pair in pairs]))


def progress(study: Study) -> str:
    """Such as "5 of 7 trials done, 1 out of memory, 1 unfinished"."""
    counts = Counter({trial.trial_id: trial.status for trial in study.trials}.values())
    parts = [f"{counts['done']} of {counted(counts.total(), 'trial')} done"]
    others = (f"{n} {status_name(status)}" for status, n in counts.items() if status != "done")
    return ", ".join([*parts, *others])


def caveats(study: Study, cells: Sequence[Cell]) -> list[str]:
    """What a reader must know before comparing rows."""
    notes = []
    if any(trial.status == UNFINISHED for trial in study.trials):
        notes.append(f"This study is not finished: {progress(study)}.")
    seeds = [len(cell.done) for cell in cells if cell.seeded and cell.done]
    if 1 in seeds:
        which = "Each cell has" if max(seeds) == 1 else "Some cells have"
        notes.append(
            f"{which} one seed, and one seed gives no spread: a small difference may be chance. "
            "Add --seeds 3 to measure it."
        )
    if len(kinds := memory_kinds(cells)) > 1:
        names = " and ".join(MEMORY_KINDS[kind][0] for kind in kinds)
        notes.append(f"{names} are different measures: each has its own axis and its own front.")
    timed = [record for record in study.records if record.seconds_per_step is not None]
    if len({(r.hardware.get("device"), r.hardware.get("threads")) for r in timed}) > 1:
        notes.append("Trials ran on different devices or thread counts: step times do not compare.")
    fingerprints = {record.data_fingerprint for record in study.records}
    if len(fingerprints) > 1 or len({cell.problem for cell in cells}) > 1:
        notes.append("Trials differ in their data or scoring protocol: scores do not all compare.")
    return notes


def remarks(cells: Sequence[Cell]) -> list[str]:
    """Why trials did not finish, and the warnings that trials left, each said once."""
    said: dict[str, dict[str, None]] = {}
    for cell in cells:
        for trial in cell.trials:
            texts = list(trial.record.notes) if trial.record else []
            if trial.status not in ("done", "pruned") and trial.reason:
                texts.append(f"{status_name(trial.status)}: {trial.reason}")
            for text in texts:
                said.setdefault(plain(text), {})[cell.name] = None
    lines = []
    for text, names in said.items():
        who = "; ".join(names) if len(names) <= 3 else f"{len(names)} of {len(cells)} rows"
        lines.append(f"{who} – {text}")
    return lines
