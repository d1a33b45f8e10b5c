"""One trial from start to record: prepare, train or resume, evaluate, save."""

import platform
import time
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from statistics import fmean, median

import torch
from filelock import FileLock, Timeout

from unrollkit.data.catalog import Catalog
from unrollkit.data.prepare import preparation, recipes
from unrollkit.data.sample import Sample, run_job
from unrollkit.errors import Interrupted, Unavailable, UnrollkitError
from unrollkit.models.denoiser import Denoiser
from unrollkit.models.model import save_denoiser
from unrollkit.settings.parts import Context, Reconstruct, modality_of
from unrollkit.settings.run import Settings
from unrollkit.training import device as devices
from unrollkit.training.checkpoint import remove_checkpoints
from unrollkit.training.evaluate import Scored, Scorer, summarise
from unrollkit.training.forecast import forecast
from unrollkit.training.identity import claim, claimed_by, hardware_of, trial_id
from unrollkit.training.loop import Loop
from unrollkit.training.metrics import PROTOCOLS
from unrollkit.training.record import MODEL_FILE, SLICES_FILE, Progress, Record
from unrollkit.training.step import Trainer

#: The dB that a second pass must gain on validation to be worth its time, with no scan harmed.
_WORTH_A_PASS = 0.05


def id_on(device: str, settings: Settings, catalog: Catalog, out: Path) -> str:
    return trial_id(settings, catalog.fingerprint, out / "trials", lambda: [hardware_of(device)])


def network_method(denoiser: Denoiser, passes: int) -> Reconstruct:
    method = denoiser.settings.method_part
    return lambda scan: method.passes(denoiser.eval(), scan.problem, passes, scan.progress)


def run_trial(
    settings: Settings,
    catalog: Catalog,
    out: Path,
    *,
    device: str,
    key: str | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Record:
    """The trial's record: the saved one if it is done, else that of running or resuming it.

    Running out of memory, a non-finite loss and bad input end in a record that says so. If
    `should_stop` turns true, the state is saved and `Interrupted` is raised. `key` is the trial's
    id, if a study has chosen it.
    """
    key = key or id_on(device, settings, catalog, out)
    trial = _Trial(key, settings, catalog, out, device, on_progress, should_stop)
    record, folder = trial.record, trial.folder
    folder.mkdir(parents=True, exist_ok=True)
    with trial.lock():
        saved, owner = Record.load(folder), claimed_by(folder)
        if saved is not None and saved.status == "done":
            if owner not in (None, trial.hardware):
                raise UnrollkitError(
                    "Another study has just run this trial on other hardware. Run this one again."
                )
            return saved
        if owner not in (None, trial.hardware):  # As on a cluster whose nodes differ.
            record.notes.append(f"Part of it ran on {' in '.join(owner or ())}.")
        claim(folder, trial.hardware)
        try:
            trial.run()
        except UnrollkitError as error:
            record.status = "skipped" if isinstance(error, Unavailable) else "failed"
            record.reason = str(error)
        except (RuntimeError, MemoryError) as error:
            if not devices.is_out_of_memory(error):
                raise
            record.status, record.reason = "out_of_memory", str(error).partition("\n")[0][:300]
        record.save(folder)
        if record.status == "done":
            remove_checkpoints(folder)
    return record


class _Trial:
    def __init__(
        self,
        key: str,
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
        self.record = record = Record.unfinished(key, settings, catalog, "done")
        self.out, self.cache, self.folder = out, out / "cache", out / "trials" / key
        self.train, self.validation, self.test = (
            [Sample(recipe) for recipe in recipes(settings, catalog, self.cache, side, device)]
            for side in ("train", "validation", "test")
        )
        protocol = f"{settings.protocol}: {PROTOCOLS[settings.protocol]}."
        record.protocol = f"{protocol} {settings.modality_part.protocol}".strip()
        record.notes, record.versions = list(catalog.notes), devices.versions()
        self.hardware = hardware_of(device).for_trial(settings)
        record.hardware = {
            "device": devices.device_name(device),
            "threads": str(torch.get_num_threads()),
            "precision": self.hardware.precision,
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
        settings, record = self.settings, self.record
        self.scorer = Scorer(self.folder, self.poll)
        trainer = self._train() if settings.trains else None
        began = time.perf_counter()
        if trainer is None:
            method = settings.method_part.build(settings, self._context())
            self._evaluate(method, self._score("final", method, self.validation))
        else:
            with trainer.optimiser.averaged():
                self._evaluate_network(trainer.denoiser)
        record.metrics["evaluate_seconds"] = time.perf_counter() - began

    def _context(self) -> Context:
        def validate(method: Reconstruct, label: str, name: str) -> float:
            return self.scorer.mean_psnr(
                name, method, [s for s in self.validation if s.label == label]
            )

        labels = list(self.settings.modality_part.samplings(self.settings))
        context = Context(self.device, labels, validate)
        context.metrics, context.notes = self.record.metrics, self.record.notes
        if needed := self.settings.method_part.prerequisite(self.settings):
            folder = self.folder.parent / id_on(self.device, needed, self.catalog, self.out)
            context.prior = folder / MODEL_FILE
        return context

    def _train(self) -> Trainer:
        settings, record = self.settings, self.record
        self._check_fit()
        # Whatever is still missing must not be built within a step, where it would be measured.
        for job in chain.from_iterable(
            preparation(settings, self.catalog, self.cache, self.device)
        ):
            if not job.done:
                run_job(job)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            denoiser = Denoiser(settings, self.train[0].channels)
        notes = len(record.notes)
        loop = Loop(denoiser, self.train, self.device, self.folder, record.notes)
        if len(record.notes) > notes or not loop.history.step:  # The scores are of other weights.
            self.scorer.forget()

        def validate(step: int) -> float:
            method = network_method(denoiser, 2 if settings.inference.passes == 2 else 1)
            with loop.trainer.optimiser.averaged():
                return self.scorer.mean_psnr(f"step {step}", method, self.validation)

        try:
            loop.run(validate, self.on_progress, self.should_stop)
        finally:
            record.curve = loop.history.curve
            record.memory_kind = "cuda" if loop.history.device_type == "cuda" else "cpu_tensors"
        record.peak_memory_bytes = loop.history.peak_bytes
        record.seconds_per_step = loop.history.seconds_per_step
        record.metrics["train_seconds"] = loop.history.seconds
        record.metrics["voxels_seen"] = round(settings.steps * self.catalog.step_voxels(settings))
        record.notes += settings.modality_part.caveats
        if count := len(self.catalog.generated):
            record.notes.append(
                f"{count} generated objects were added to the training set (data.generated). "
                "Validation and test hold none."
            )
        denoiser.zero_grad()
        return loop.trainer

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
        """With `inference.passes=auto`, validation decides on the second pass."""
        asked = self.settings.inference.passes
        passes = 1 if asked == 1 else 2
        validation = self._score("final", network_method(denoiser, passes), self.validation)
        gains = [one.psnr - one.passes[0][0] for one in validation]
        if any(len(one.passes) > 1 for one in validation):
            self.record.metrics["second_pass_gain"] = fmean(gains)
        if asked == "auto" and (fmean(gains) < _WORTH_A_PASS or min(gains) < 0):
            passes = 1
            validation = [Scored(one.volume, one.sampling, one.passes[:1]) for one in validation]
        operator = modality_of(self.train[0].physics)
        save_denoiser(denoiser, self.folder / MODEL_FILE, operator, passes)
        self._evaluate(network_method(denoiser, passes), validation)

    def _score(self, name: str, method: Reconstruct, samples: list[Sample]) -> list[Scored]:
        scores, order = [], self.validation + self.test
        for sample in samples:
            progress = Progress("evaluate", order.index(sample), len(order), self.record.curve)
            self.on_progress(progress)
            slices = self.folder / SLICES_FILE if sample is self.test[0] else None
            scores.append(self.scorer.score(name, method, sample, slices))
        return scores

    def _evaluate(self, method: Reconstruct, validation: list[Scored]) -> None:
        record, scores = self.record, self._score("final", method, self.test)
        summary = summarise(scores)
        record.psnr, record.ssim = summary.pop("psnr"), summary.pop("ssim")
        record.val_psnr = summarise(validation)["psnr"]
        record.metrics |= summary
        record.scores = [
            {"volume": one.volume, "sampling": one.sampling, "psnr": one.psnr, "ssim": one.ssim}
            for one in scores
        ]
        times = [
            one.passes[-1][2] + start
            for one, sample in zip(scores, self.test, strict=True)
            if (start := sample.start_seconds) is not None
        ]
        if times:
            record.metrics["reconstruct_seconds"] = median(times)
        used = self.test + self.validation + (self.train if self.settings.trains else [])
        record.notes += dict.fromkeys(note for sample in used for note in sample.notes)
        if self.settings.approximates:
            for name in ("fit_error_probes", "fit_error_volume"):
                record.metrics[name] = fmean(s.ensure("fit")[1][name] for s in self.validation)
