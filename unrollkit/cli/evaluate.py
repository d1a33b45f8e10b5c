"""`unrollkit evaluate`."""

import os
import warnings
from pathlib import Path

from unrollkit.cli.shared import progress_bars
from unrollkit.errors import UnrollkitError
from unrollkit.settings.declared import DEFAULTS
from unrollkit.settings.resolve import parse_overrides, unknown
from unrollkit.stored.studies import STUDY_FILE
from unrollkit.study.report.words import counted


def _check_table(file: Path, overwrite: bool) -> None:
    """Not even --overwrite takes a model, a volume or a study's results for an earlier table."""
    if not os.path.lexists(file):
        return
    if not overwrite:
        raise UnrollkitError(f"{file} exists. Name a new CSV file, or pass --overwrite.")
    of_study = (file.parent / STUDY_FILE).exists() and file.stem in ("results", "scores", "effects")
    if file.is_dir() or file.suffix.lower() != ".csv" or of_study:
        raise UnrollkitError(f"{file} is no table of `unrollkit evaluate`. Name a new CSV file.")


def run(
    run: str,
    data: str | None,
    overrides: list[str],
    save: str | None,
    out: str | None,
    overwrite: bool,
    runs: str,
    tracking_uri: str | None,
) -> int:
    settings = parse_overrides(overrides)
    for key in settings.keys() - DEFAULTS.keys():
        if ".options." not in key:
            raise unknown("setting", key, DEFAULTS)
    file = None if out is None else Path(out).expanduser()
    if file:
        _check_table(file, overwrite)
        file.parent.mkdir(parents=True, exist_ok=True)

    # Only now, so that bad input is refused without waiting for torch.
    from unrollkit.study.evaluate import evaluate
    from unrollkit.study.report.csv import write_csv

    with progress_bars() as show, warnings.catch_warnings(record=True) as said:
        table = evaluate(
            run,
            data=data,
            save=save,
            overwrite=overwrite,
            runs=runs,
            tracking_uri=tracking_uri,
            progress=lambda done, total: show("evaluate", done, total),
            **settings,
        )
    means = table.groupby(["sampling", "method"], sort=False).mean(numeric_only=True, skipna=False)
    print(f"Means over {counted(table['volume'].nunique(), 'volume')}, with PSNR in dB:")
    print(means.reset_index().to_string(index=False, float_format="{:.3f}".format))
    for note in [*(one.message for one in said), *table.attrs["notes"]]:
        print(f"Note: {note}")
    if file:
        for column in {"file", "reference_file"} & set(table):  # People share the table.
            table[column] = [os.path.relpath(path, file.parent) for path in table[column]]
        write_csv(file, table)
    for path in filter(None, (save, file)):
        print(f"Wrote {path}")
    return 0
