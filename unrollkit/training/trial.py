"""One trial from start to record: prepare, train or resume, evaluate, save."""

import platform
import time
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from statistics import fmean

import torch
from filelock import FileLock, Timeout

from unrollkit.data.catalog import Catalog
from unrollkit.data.prepare import preparation, recipes
from unrollkit.data.sample import Sample
from unrollkit.errors import Interrupted, Unavailable, UnrollkitError
from unrollkit.models.denoiser import Denoiser, resolve_precision
from unrollkit.models.model import save_denoiser
from unrollkit.models.networks.pretrained import load_pretrained
from unrollkit.settings.run import Settings
from unrollkit.training import device as _device
from unrollkit.training.checkpoint import remove_checkpoints
from unrollkit.training.evaluate import Method, mean_psnr, score_scan, summarise
from unrollkit.training.forecast import forecast
from unrollkit.training.loop import Loop
from unrollkit.training.methods import baseline_method, network_method
from unrollkit.training.metrics import PROTOCOLS
from unrollkit.training.record import MODEL_FILE, SLICES_FILE, Progress, Record
from unrollkit.training.step import Trainer


def run_trial(
    settings: Settings,
    catalog: Catalog,
    out: Path,
    *,
    device: str,
    on_progress: Callable[[Progress], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Record:
    """The trial's record: the saved one if it is done, else that of running or resuming it.

    Running out of memory, a non-finite loss and bad input end in a record that says so. If
    `should_stop` turns true, the state is saved and `Interrupted` is raised.
    """
    trial = _Trial(settings, catalog, out, device, on_progress, should_stop)
    record, folder = trial.record, trial.folder
    folder.mkdir(parents=True, exist_ok=True)
    with trial.lock():
        saved = Record.load(folder)
        if saved is not None and saved.status == "done":
            return saved
        try:
            trial.run()
        except UnrollkitError as error:
            record.status = "skipped" if isinstance(error, Unavailable) else "failed"
            record.reason = str(error)
        except (RuntimeError, MemoryError) as error:
            if not _device.is_out_of_memory(error):
                raise
            record.status, record.reason = "out_of_memory", str(error).partition("\n")[0][:300]
        record.save(folder)
        if record.status == "done":
            remove_checkpoints(folder)
    return record


class _Trial:
    def __init__(
        self,
        settings: Settings,
        catalog: Catalog,
        out: Path,
        device: str,
        on_progress: Callable[[Progress], None] | None,
        should_stop: Callable[[], bool] | None,
    ) -> None:
        self.settings, self.catalog, self.device = settings, catalog, device
        self.on_progress = on_progress or (lambda _: None)
        self.should_stop = should_stop or (lambda: False)
        self.record = record = Record.unfinished(settings, catalog, "done")
        self.cache, self.folder = out / "cache", out / "trials" / record.trial_id
        self.train, self.validation, self.test = (
            [Sample(recipe, device) for recipe in recipes(settings, catalog, self.cache, side)]
            for side in ("train", "validation", "test")
        )
        record.protocol = f"{settings.protocol}: {PROTOCOLS[settings.protocol]}."
        if settings.modality == "mri":
            record.protocol += " Magnitudes, against the fully sampled root sum of squares."
        record.notes, record.versions = list(catalog.notes), _device.versions()
        precision = settings.precision if settings.uses("precision") else "fp32"
        record.hardware = {
            "device": _device.device_name(device),
            "threads": str(torch.get_num_threads()),
            "precision": resolve_precision(precision, torch.device(device)),
            "platform": f"{platform.system()} {platform.machine()}",
        }

    def poll(self) -> None:
        if self.should_stop():
            raise Interrupted

    def lock(self) -> FileLock:
        """Wait while another study runs this trial. The lock is held until its block ends."""
        lock = FileLock(self.folder / "trial.lock")
        while True:
            try:
                return lock.acquire(timeout=1)  # type: ignore[return-value]
            except Timeout:
                self.poll()

    def run(self) -> None:
        method = self._train() if self.settings.trains else None
        began = time.perf_counter()
        if method is None:
            trials = self.folder.parent
            method = baseline_method(self.settings, self.record, self.validation, trials, self.poll)
        self._evaluate(method)
        self.record.metrics["evaluate_seconds"] = time.perf_counter() - began

    def _train(self) -> Method:
        settings, record = self.settings, self.record
        self._check_fit()
        # Whatever is still missing must not be built within a step, where it would be measured.
        for job in chain.from_iterable(preparation(settings, self.catalog, self.cache)):
            job.run(self.device)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            denoiser = Denoiser(settings, self.train[0].channels)
        if settings.network.weights is not None and not any(self.folder.glob("checkpoint*.pt")):
            load_pretrained(denoiser.unet, settings.network.weights)
        loop = Loop(Trainer(denoiser.to(self.device), self.train), self.folder, record.notes)
        method = network_method(denoiser)
        try:
            loop.run(lambda: mean_psnr(method, self.validation), self.on_progress, self.should_stop)
        finally:
            record.curve = loop.history.curve
            record.memory_kind = "cuda" if loop.history.device_type == "cuda" else "cpu_tensors"
        record.peak_memory_bytes = loop.history.peak_bytes
        record.seconds_per_step = loop.history.seconds_per_step
        record.metrics["train_seconds"] = loop.history.seconds
        denoiser.zero_grad()
        save_denoiser(denoiser, self.folder / MODEL_FILE)
        return method

    def _check_fit(self) -> None:
        """Record the forecast, and skip what cannot fit even by that lower bound."""
        expected = forecast(self.settings, self.catalog)
        self.record.forecast_memory_bytes = expected.total
        self.record.metrics["parameters"] = expected.parameters
        if expected.total > (capacity := _device.capacity(self.device)):
            raise Unavailable(
                f"It cannot fit: the forecast is {expected.total / 2**30:.1f} GiB, and the device "
                f"has {capacity / 2**30:.1f} GiB. `unrollkit plan --budget` lists what does."
            )

    def _evaluate(self, method: Method) -> None:
        record, samples = self.record, self.test + self.validation
        scores = []
        for index, sample in enumerate(samples):
            self.poll()
            self.on_progress(Progress("evaluate", index, len(samples), record.curve))
            scores.append(score_scan(method, sample, None if index else self.folder / SLICES_FILE))
        summary = summarise(scores[: len(self.test)])
        record.psnr, record.ssim = summary.pop("psnr"), summary.pop("ssim")
        record.val_psnr = summarise(scores[len(self.test) :])["psnr"]
        record.metrics |= summary
        record.notes += dict.fromkeys(note for sample in samples for note in sample.notes)
        if self.settings.approximates:
            for name in ("fit_error_probes", "fit_error_volume"):
                record.metrics[name] = fmean(s.ensure("fit")[1][name] for s in self.validation)
