"""`unrollkit train`."""

from pathlib import Path

from unrollkit.cli.shared import progress_bars, settings_from
from unrollkit.data.catalog import catalog
from unrollkit.settings.presets import DEFAULT_PRESET
from unrollkit.settings.resolve import parse_overrides, remarks
from unrollkit.study.report.words import bytes_text
from unrollkit.study.signals import stop_on_signals
from unrollkit.training.record import MODEL_FILE


def run(preset: str | None, data: str | None, overrides: list[str], out: str, rerun: bool) -> int:
    settings = settings_from(preset, data, overrides)
    folder = Path(out).expanduser().resolve()
    found = catalog(settings, folder / "cache", out=folder)
    found.fitted(settings)
    given = parse_overrides(overrides)
    for remark in remarks(preset or DEFAULT_PRESET, given, [settings], found.measured):
        print(f"Note             {remark}", flush=True)

    # Only now, so that bad input is refused without waiting for torch.
    from unrollkit.training.device import choose_device
    from unrollkit.training.run import run_here

    with stop_on_signals() as stop, progress_bars() as show:
        device = choose_device(settings.device)
        record = run_here(settings, found, folder, device, rerun, show, lambda: bool(stop))
    print(f"Test PSNR        {record.psnr:.2f} dB, SSIM {record.ssim:.3f}")
    for name in filter(record.metrics.__contains__, record.metric_names):
        print(f"Test {name:<11} {record.metrics[name]:.4g}")
    print(f"Validation PSNR  {record.val_psnr:.2f} dB")
    print(f"Protocol         {record.protocol}")
    if record.peak_memory_bytes is not None:
        print(f"Peak memory      {bytes_text(record.peak_memory_bytes)} ({record.memory_kind})")
    if record.seconds_per_step is not None:
        print(f"Step time        {record.seconds_per_step:.3f} s")
    for note in record.notes:
        print(f"Note             {note}")
    if record.from_other_code:
        print("Note             Reused from another version of unrollkit. --rerun renews it.")
    trial = folder / "trials" / record.trial_id
    print(f"Folder           {trial}")
    if settings.trains:
        print(f"Model            {trial / MODEL_FILE}")
    return 0
