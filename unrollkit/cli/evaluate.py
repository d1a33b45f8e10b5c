"""`unrollkit evaluate`."""

import warnings
from pathlib import Path

from unrollkit.cli.shared import progress_bars
from unrollkit.errors import UnrollkitError
from unrollkit.settings.declared import DEFAULTS
from unrollkit.settings.resolve import parse_overrides, unknown
from unrollkit.study.report.words import counted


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
    if file and (file.is_dir() or (file.exists() and not overwrite)):
        raise UnrollkitError(f"{file} exists. Name a new CSV file, or pass --overwrite.")
    if file:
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
        write_csv(file, table)
    for path in filter(None, (save, file)):
        print(f"Wrote {path}")
    return 0
