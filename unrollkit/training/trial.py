"""One trial from start to record: prepare, train or resume, evaluate, save."""

import platform
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from statistics import fmean, median
from textwrap import shorten

import torch
from filelock import FileLock, Timeout

from unrollkit.data.catalog import Catalog
from unrollkit.data.items import source_notes
from unrollkit.data.prepare import preparation
from unrollkit.data.sample import Sample, run_job, samples_of
from unrollkit.errors import Interrupted, Unavailable, UnrollkitError, is_gpu_fault
from unrollkit.files import digest
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.model import save_denoiser
from unrollkit.settings.parts import modality_of
from unrollkit.settings.run import Settings
from unrollkit.training import device as devices
from unrollkit.training.checkpoint import remove_checkpoints
from unrollkit.training.evaluate import Scored, Scorer, save_slices, scored_image, summarise
from unrollkit.training.forecast import forecast
from unrollkit.training.identity import claim, claimed_by, hardware_of, trial_id
from unrollkit.training.loop import Loop
from unrollkit.training.methods import build
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.metrics import PROTOCOLS, check_metrics
from unrollkit.training.record import (
    INVERSE_CRIME,
    MODEL_FILE,
    SLICES_FILE,
    External,
    Progress,
    Record,
    Status,
)
from unrollkit.training.selection import best_passes, best_stages, network_method, saved_method


def id_on(device: str, settings: Settings, catalog: Catalog, out: Path) -> str:
    return trial_id(settings, catalog.fingerprint, out / "trials", lambda: [hardware_of(device)])


def _failure(error: Exception) -> tuple[Status, str]:
    """The status and the reason of an expected error. Any other is raised again."""
    if isinstance(error, UnrollkitError) and not is_gpu_fault(error):
        return "skipped" if isinstance(error, Unavailable) else "failed", str(error)
    if isinstance(error, RuntimeError | MemoryError) and devices.is_out_of_memory(error):
        return "out_of_memory", shorten(str(error).partition("\n")[0], 300, placeholder=" … [cut]")
    raise error


def _notes(sources: list[Sample | Scored]) -> list[str]:
    return list(dict.fromkeys(note for source in sources for note in source.notes))


def run_trial(
    settings: Settings,
    catalog: Catalog,
    out: Path,
    device: str,
    key: str | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Record:
    """The trial's record: the saved one if it is done, else that of running or resuming it.

    Running out of memory, a non-finite loss and bad input end in a record that says so. If
    `should_stop` turns true, the state is saved and `Interrupted` is raised. `key` is the trial's
    id, if a study has chosen it. A finished trial is then scored on the catalog's external set.
    """
    folder = out / "trials" / (key or id_on(device, settings, catalog, out))
    trial = _Trial(folder, settings, catalog, out, device, on_progress, should_stop)
    record = trial.record
    folder.mkdir(parents=True, exist_ok=True)
    with trial.lock():
        saved, owner = Record.load(folder), claimed_by(folder)
        if saved is not None and saved.status == "done":
            if owner not in (None, trial.hardware):
                raise UnrollkitError(
                    "Another study has just run this trial on other hardware. Run this one again."
                )
            return trial.with_external(saved)
        if owner not in (None, trial.hardware):  # As on a cluster whose nodes differ.
            record.notes.append(f"Part of it ran on {' in '.join(owner or ())}.")
        claim(folder, trial.hardware)
        try:
            trial.run()
        except Exception as error:
            record.status, record.reason = _failure(error)
        record.save(folder)
        if record.status != "done":
            return record
        remove_checkpoints(folder)
        return trial.with_external(record)


@dataclass
class _Trial:
    folder: Path
    settings: Settings
    catalog: Catalog
    out: Path
    device: str
    on_progress: Callable[[Progress], None]
    should_stop: Callable[[], bool]

    def __post_init__(self) -> None:
        settings, catalog, device = self.settings, self.catalog, self.device
        self.record = record = Record.unfinished(self.folder.name, settings, catalog, "done")
        self.cache = self.out / "cache"
        self.train, self.validation, self.test, self.external = (
            samples_of(settings, catalog, self.cache, side, device)
            for side in ("train", "validation", "test", "external")
        )
        protocol = f"{settings.protocol}: {PROTOCOLS[settings.protocol]}."
        record.protocol = f"{protocol} {settings.modality_impl.protocol}".strip()
        record.notes, record.versions = list(catalog.notes), devices.versions()
        record.notes += [INVERSE_CRIME] * record.inverse_crime
        self.hardware = hardware_of(device).for_trial(settings)
        record.hardware = {
            "device": devices.device_name(device),
            "threads": str(torch.get_num_threads()),
            "precision": self.hardware.precision,
            "platform": f"{platform.system()} {platform.machine()}",
        }

    @cached_property
    def scorer(self) -> Scorer:
        """It reads the folder, so not before the lock is held."""
        return Scorer(self.folder, self.poll)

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
        settings, record = self.settings, self.record
        if settings.metrics:
            first = self.validation[0]
            check_metrics(settings, scored_image(first.load("reference"), first))
        loop = self._train() if settings.trains else None
        began = time.perf_counter()
        if loop is None:
            context = Context(self.device, self._prior(), self.validation, self.scorer.mean_psnr)
            method = build(settings, replace(context, metrics=record.metrics, notes=record.notes))
            self._evaluate(method, self._score("final", method, self.validation))
        else:
            with loop.result() as denoiser:
                self._evaluate_network(denoiser)
        record.metrics["evaluate_seconds"] = time.perf_counter() - began

    def with_external(self, record: Record) -> Record:
        """The finished trial's record, with scores on the external set. Nothing is tuned on it."""
        key = self.catalog.external_key
        if key is None or record.has_external(key):
            return record
        self.record = record
        result = record.external[key] = External(self.catalog.external_name)
        try:
            method = saved_method(self.settings, record, self.folder, self.device, self._prior())
            scores = self._score(key, method, self.external)
            result.metrics, result.scores = summarise(scores), [one.row() for one in scores]
            result.notes = source_notes(self.catalog.external) + _notes([*self.external, *scores])
        except Exception as error:
            result.error = _failure(error)[1]
        record.save(self.folder)
        remove_checkpoints(self.folder)
        return record

    def _prior(self) -> Path | None:
        if needed := self.settings.method_impl.prerequisite(self.settings):
            key = id_on(self.device, needed, self.catalog, self.out)
            return self.folder.parent / key / MODEL_FILE
        return None

    def _train(self) -> Loop:
        settings, record = self.settings, self.record
        self._check_fit()
        # Whatever is still missing must not be built within a step, where it would be measured.
        for job in chain(*preparation(settings, self.catalog, self.cache, self.device)):
            if not job.done:
                run_job(job)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            denoiser = Denoiser(settings, self.train[0].channels)
        notes = len(record.notes)
        loop = Loop(denoiser, self.train, self.device, self.folder, record.notes, self._lineage())
        record.versions["code"] = loop.code
        if len(record.notes) > notes or not loop.resumed:  # The scores are of other weights.
            self.scorer.forget()

        def validate(step: int, scans: int | None) -> float:
            with loop.result() as model:
                method = network_method(model, 1 + (settings.inference.passes == 2))
                return self.scorer.mean_psnr(f"step {step}", method, self.validation[:scans])

        try:
            loop.run(validate, self.on_progress, self.should_stop)
        finally:
            record.curve, record.times = loop.history.curve, loop.history.times
            record.memory_kind = "cuda" if loop.history.device_type == "cuda" else "cpu_tensors"
        record.peak_memory_bytes = loop.history.peak_bytes
        record.seconds_per_step = loop.history.seconds_per_step
        record.metrics["train_seconds"] = loop.history.seconds
        record.metrics["voxels_seen"] = round(settings.steps * self.catalog.step_voxels(settings))
        record.notes += settings.modality_impl.caveats
        if count := len(self.catalog.generated):
            record.notes.append(
                f"{count} generated objects were added to the training set (data.generated). "
                "Validation and test hold none."
            )
        denoiser.zero_grad()
        return loop

    def _lineage(self) -> str:
        """Trials that differ only in these settings take the same steps until one's rate decays."""
        free = dict.fromkeys(("steps", "decay", "final_lr"))
        return digest([self.settings.identity() | free, self.catalog.fingerprint, self.hardware])

    def _check_fit(self) -> None:
        """Record the forecast, and skip what cannot fit even by that lower bound."""
        expected = forecast(self.settings, self.catalog)
        self.record.forecast_memory_bytes = expected.total
        self.record.metrics["parameters"] = expected.parameters
        if expected.total > (capacity := devices.capacity(self.device)):
            raise Unavailable(
                f"It cannot fit: the forecast is {expected.total / 2**30:.1f} GiB, and the device "
                f"has {capacity / 2**30:.1f} GiB. `unrollkit plan --budget` lists what does."
            )

    def _evaluate_network(self, denoiser: Denoiser) -> None:
        metrics, passes = self.record.metrics, 1
        staged = self.settings.method_impl.staged
        most = 1 if self.settings.inference.passes == 1 and not staged else 2
        validation = self._score("final", network_method(denoiser, most), self.validation)
        if staged:
            denoiser, validation = best_stages(denoiser, validation, metrics)
        else:
            passes, validation = best_passes(self.settings, validation, metrics)
        metrics["start_val_psnr"] = summarise(validation)["start_psnr"]
        operator = modality_of(self.train[0].physics)
        save_denoiser(denoiser, self.folder / MODEL_FILE, operator, passes, self.catalog.seen)
        self._evaluate(network_method(denoiser, passes), validation)

    def _score(self, name: str, method: Reconstruct, samples: list[Sample]) -> list[Scored]:
        scores, order = [], self.validation + self.test + self.external
        curve, times = self.record.curve, self.record.times
        slices = partial(save_slices, self.folder / SLICES_FILE)
        for sample in samples:
            self.on_progress(Progress("evaluate", order.index(sample), len(order), curve, times))
            save = slices if sample is self.test[0] else None
            scores.append(self.scorer.score(name, method, sample, save, extra=True))
        return scores

    def _evaluate(self, method: Reconstruct, validation: list[Scored]) -> None:
        record, scores = self.record, self._score("final", method, self.test)
        summary = summarise(scores)
        record.psnr, record.ssim = summary.pop("psnr"), summary.pop("ssim")
        record.val_psnr = summarise(validation)["psnr"]
        record.metrics |= summary
        record.scores = [one.row() for one in scores]
        record.metrics["reconstruct_seconds"] = median(
            one.passes[-1][2] + sample.start_seconds
            for one, sample in zip(scores, self.test, strict=True)
        )
        used = self.test + self.validation + (self.train if self.settings.trains else [])
        record.notes += _notes([*used, *scores])
        if self.settings.approximates:
            for name in ("fit_error_probes", "fit_error_volume"):
                record.metrics[name] = fmean(s.ensure("fit")[1][name] for s in self.validation)
