"""What several commands do alike."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn

from unrollkit.progress import Show, shown_by
from unrollkit.settings.presets import DEFAULT_PRESET
from unrollkit.settings.resolve import parse_overrides, resolve
from unrollkit.settings.run import Settings


def settings_from(preset: str | None, data: str | None, overrides: list[str]) -> Settings:
    path = {} if data is None else {"data.path": data}
    return resolve(preset or DEFAULT_PRESET, parse_overrides(overrides) | path)


@contextmanager
def progress_bars() -> Iterator[Show]:
    """Yield show(task, done, total): a bar with the time left; in a log, a line each tenth."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bars:
        tasks: dict[str, TaskID] = {}
        tenths: dict[str, int] = {}

        def show(task: str, done: int, total: int) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task, first=done)
            bars.update(tasks[task], completed=done, total=total)
            if not console.is_terminal and tenths.get(task) != 10 * done // total:
                tenths[task] = 10 * done // total
                bar = bars.tasks[tasks[task]]
                seen = done - bar.fields["first"]
                seconds = (bar.elapsed or 0) * (total - done) / max(seen, 1)
                left = f", {seconds:.0f} s left" if seen > 0 and done < total else ""
                console.print(f"{task}: {done}/{total}{left}", highlight=False)

        with shown_by(show):
            yield show
