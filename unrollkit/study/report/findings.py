"""What the figures say, in sentences: what won, which cells to compare, and caveats."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from unrollkit.study.report.cells import Cell, by_problem, fits, grouped, memory_kinds, picks
from unrollkit.study.report.saved import UNFINISHED, Study
from unrollkit.study.report.verdict import compare
from unrollkit.study.report.words import MEMORY_KINDS, bytes_text, counted, plain, status_name

#: A cell, and the one that it is compared with.
Pair = tuple[Cell, Cell]


def headlines(study: Study, cells: Sequence[Cell]) -> list[list[str]]:
    """For each problem: the cell that validation picks, and then how it does against each rival."""
    found = []
    for winner in (cell for cell in cells if cell.wins):
        rule = "by validation PSNR"
        rule += f" within {bytes_text(study.budget_bytes)}" if study.budget_bytes else ""
        rule += f" for {winner.problem_name}" if winner.problem_name else ""
        lines = [f"Best {rule}: {_short(winner)}, with {winner.text('psnr')} dB on test volumes."]
        for rival in rivals(study, winner, cells):
            lines.append(f"Against {_short(rival)}: {compare(winner, rival).sentence}")
        found.append(lines)
    return found


def rivals(study: Study, winner: Cell, cells: Sequence[Cell]) -> list[Cell]:
    """Validation's pick of each other method or network on the same problem, strongest first."""
    peers = [c for c in cells if c.problem == winner.problem and c.has("psnr") and fits(c, study)]
    chosen = picks((cell for cell in peers if cell.parts != winner.parts), lambda c: c.parts)
    return sorted(chosen, key=lambda cell: -cell.mean("psnr"))


def neighbours(study: Study, cells: Sequence[Cell]) -> list[Pair]:
    """The comparisons that this kind of study is run for. None crosses from problem to problem."""
    groups = by_problem(cell for cell in cells if cell.trained)
    pairs = (
        pair for group in groups for chain in _chains(study, group) for pair in pairwise(chain)
    )
    return [(after, before) for before, after in pairs if after.has("psnr") and before.has("psnr")]


def _chains(study: Study, cells: list[Cell]) -> list[list[Cell]]:
    def along(key: str, cells: list[Cell]) -> list[list[Cell]]:
        return list(grouped(cells, lambda cell: cell.name_without(key)).values())

    def variant(cell: Cell) -> tuple[str, ...]:
        details = (text for key, text in cell.details.items() if key != "network.weights")
        return tuple(details) if cell.label else ("",)

    match study.kind.pairs:
        case "step":  # one that has no score breaks the chain: its gain must not go to the next
            return list(grouped(cells, variant).values())
        case "changes":  # each approximation against the exact operator, then partitioning
            patches = grouped(cells, lambda c: (c.method, c.settings.get("patch"))).values()
            chains = [[first, other] for first, *others in patches for other in others]
            return chains + along("patch", cells)
        case "dims":
            chosen = sorted(
                picks(cells, lambda c: (c.parts, c.dims)), key=lambda cell: cell.dims or 0
            )
            return list(grouped(chosen, lambda cell: cell.parts).values())
    keys = {"patch": ["patch"], "x": [study.x], "axes": study.axes, None: []}
    scored = [cell for cell in cells if cell.has("psnr")]
    return [chain for key in keys[study.kind.pairs] for chain in along(key, scored)]


def ties(cells: Sequence[Cell]) -> list[Pair]:
    """Each winner with the cells that its seeds do not tell it from."""
    scored = by_problem(cell for cell in cells if cell.has("psnr"))
    pairs = [(a, b) for group in scored for a in group if a.wins for b in group if b is not a]
    found = ((pair, compare(*pair)) for pair in pairs)
    return [pair for pair, d in found if d.seed_margin > 0 and not (d.general or d.local)]


def _short(cell: Cell) -> str:
    name = cell.name_without(*cell.problem_details)
    return f'"{name}"' if cell.label else name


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
    timed = [r for r in study.records if r.seconds_per_step or "reconstruct_seconds" in r.metrics]
    if len({(r.hardware.get("device"), r.hardware.get("threads")) for r in timed}) > 1:
        notes.append("Trials ran on different devices or thread counts: times do not compare.")
    if len(codes := {record.versions.get("code") for record in study.records}) > 1:
        notes.append(
            f"Trials come from {len(codes)} versions of unrollkit's code, which may itself have "
            "moved their scores. Add --rerun to run them all with this one."
        )
    elif codes and study.code not in (None, *codes):
        notes.append(
            "The trials are reused from another version of unrollkit. --rerun renews them."
        )
    if len(problems := by_problem(cells)) > 1:
        notes.append(
            f"The cells belong to {len(problems)} problems, which differ in their data, operator "
            "or scoring: scores compare only within one."
        )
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
