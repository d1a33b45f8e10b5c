"""The training loop: steps, curves, timing, memory and checkpoints."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

from unrollkit.data.sample import Sample
from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.files import code_version, digest
from unrollkit.operators.kept import release_constants
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.run import Settings
from unrollkit.training.checkpoint import load_checkpoint, save_checkpoint, shorter_training
from unrollkit.training.identity import attempts
from unrollkit.training.memory import TensorMeter
from unrollkit.training.optimiser import constant_steps, learning_rate
from unrollkit.training.record import Curve, Progress
from unrollkit.training.stages import Stages
from unrollkit.training.step import Trainer

#: Counting tensors slows a step, so on a CPU only these and the heaviest one are metered.
WARM_UP_STEPS = 2
_CURVE_POINTS = 100
_TIMED_STEPS = 2000
#: How often one validation scan is scored. All of them would take half as long as the training.
_CHECKS = 10


def validations(settings: Settings) -> set[int]:
    """The steps after which the validation curve gets a point."""
    if every := settings.validate_every:
        return {*range(every, settings.steps, every)}
    count = _CHECKS * (settings.steps >= 2 * _CHECKS)
    return {settings.steps * (n + 1) // count for n in range(count)}


@dataclass
class History:
    """All of a training's state besides the weights and the optimiser's moments."""

    step: int = 0
    curve: Curve = field(default_factory=list)
    #: The Unix time of each point of the curve. Checkpoints of earlier releases have none.
    times: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    durations: list[float] = field(default_factory=list)
    seconds: float = 0.0
    peak_bytes: int = 0
    #: The kind of device that the durations and the peak were measured on.
    device_type: str = ""

    @property
    def seconds_per_step(self) -> float | None:
        """The median of the last steps, without the first ones, which warm up and are metered."""
        durations = self.durations[WARM_UP_STEPS:]
        return statistics.median(durations) if durations else None


class Loop:
    """Trains to `settings.steps`, from the folder's checkpoint or else from a shorter training.

    `lineage` names all that decides the steps at a constant rate. With none, no training is shared.
    """

    def __init__(
        self,
        denoiser: Denoiser,
        scans: Sequence[Sample],
        device: str,
        folder: Path,
        notes: list[str],
        lineage: str = "",
    ) -> None:
        state, self._constant = load_checkpoint(folder, notes), constant_steps(denoiser.settings)
        self.resumed, self._stages, self._stage = state is not None, None, -1
        if denoiser.settings.method_impl.staged:  # More steps move all its stages' ends.
            self._stages = Stages(denoiser, scans, folder, state["stages"] if state else [])
            lineage = ""
        #: The versions of unrollkit's code that have trained these weights.
        self.code: str = state["code"] if state else code_version()
        self._lineage = lineage and digest([lineage, self.code])[:16]
        if lineage and not state and not attempts(folder):  # A trial that is rerun starts afresh.
            state = shorter_training(folder.parent, self._lineage, self._constant)
        if state:
            denoiser.load_state_dict(state["weights"])
        else:
            denoiser.initialise()
        trainer = Trainer(denoiser.to(device), self._stages.scans if self._stages else scans)
        self.trainer = trainer
        self.folder, self.history, self.device = folder, History(), trainer.device
        self._heaviest = trainer.heaviest_step() if self.device.type == "cpu" else None
        if state:
            trainer.optimiser.restore(state)
            self.history = History(**state["history"])
        history = self.history
        if history.device_type != self.device.type and history.step < trainer.settings.steps:
            history.device_type, history.durations, history.peak_bytes = self.device.type, [], 0

    def run(
        self,
        validate: Callable[[int, int | None], float],
        on_progress: Callable[[Progress], None],
        should_stop: Callable[[], bool],
    ) -> History:
        """`validate` takes the step, and how many of the validation scans to score, or None."""
        settings, history = self.trainer.settings, self.history
        saved = reported = time.monotonic()
        checks = validations(settings)
        name, scans = ("val_psnr", None) if settings.validate_every else ("val_psnr_one_scan", 1)

        def validated() -> None:
            history.curve[-1][name] = validate(history.step, scans)
            release_constants()  # Whole scans' operators must not count in a step's peak.

        release_constants()
        last_point = history.curve[-1] if history.curve else {}
        if last_point.get("step") == history.step in checks and name not in last_point:
            validated()
        while history.step < settings.steps:
            if should_stop():
                self._save()
                raise Interrupted
            if self._stages and settings.stage_at(history.step)[0] != self._stage:
                self._begin_stage(self._stages, should_stop)
            self._step()
            pausing = history.step in checks or history.step == settings.steps
            if pausing or history.step % max(1, settings.steps // _CURVE_POINTS) == 0:
                self._add_point()
            if self._lineage and history.step == self._constant:
                self._save(self._lineage)
            now = time.monotonic()
            # A validation that is cut short goes on from this checkpoint.
            if pausing or now - saved >= settings.save_interval:
                self._save()
                saved = time.monotonic()
            if history.step in checks:
                validated()
            if pausing or now - reported >= 1:
                curve, times = list(history.curve), list(history.times)
                on_progress(Progress("train", history.step, settings.steps, curve, times))
                reported = now
        return history

    @contextmanager
    def result(self) -> Iterator[Denoiser]:
        """The model as it is so far, with the averaged weights."""
        with self.trainer.optimiser.averaged():
            yield self._stages.model() if self._stages else self.trainer.denoiser

    def _begin_stage(self, stages: Stages, should_stop: Callable[[], bool]) -> None:
        """The pass over the training scans. It is timed and saved as it goes, as steps are."""
        settings, history = self.trainer.settings, self.history
        self._stage = settings.stage_at(history.step)[0]
        if len(stages.finished) < self._stage:
            with self.trainer.optimiser.averaged():
                stages.finish()
                self.trainer.denoiser.initialise(self._stage)
            self.trainer.denoiser.initialise(self._stage)  # The weights, as their average above.
            self._save()
        saved = counted = time.perf_counter()

        def tick() -> None:
            nonlocal saved, counted
            history.seconds += (now := time.perf_counter()) - counted
            if (stop := should_stop()) or now - saved >= settings.save_interval:
                self._save()
                saved = now
            counted = time.perf_counter()
            if stop:
                raise Interrupted

        stages.advance(tick)
        release_constants()

    def _step(self) -> None:
        history, cuda = self.history, self.device.type == "cuda"
        warming, heaviest = len(history.durations) < WARM_UP_STEPS, history.step == self._heaviest
        began = time.perf_counter()
        if cuda:
            torch.cuda.reset_peak_memory_stats(self.device)
            loss = float(self.trainer.step(history.step))
            peak = torch.cuda.max_memory_allocated(self.device)
        elif warming or heaviest:
            meter = TensorMeter()
            loss, peak = float(self.trainer.metered_step(history.step, meter)), meter.peak
        else:
            loss, peak = float(self.trainer.step(history.step)), 0
        duration = time.perf_counter() - began
        history.step += 1
        if not math.isfinite(loss):
            raise UnrollkitError(f"The loss is {loss} at step {history.step}. Try a lower lr.")
        history.peak_bytes = max(history.peak_bytes, peak)
        history.seconds += duration
        if warming or not heaviest:
            history.durations = [*history.durations[-_TIMED_STEPS:], duration]
        history.losses.append(loss)

    def _add_point(self) -> None:
        history = self.history
        lr = learning_rate(self.trainer.settings, history.step - 1)
        loss = statistics.fmean(history.losses)
        history.curve.append({"step": history.step, "loss": loss, "lr": lr})
        history.times += [round(time.time(), 3)] * (len(history.curve) - len(history.times))
        history.losses = []

    def _save(self, lineage: str = "") -> None:
        state = {
            "weights": self.trainer.denoiser.state_dict(),
            **self.trainer.optimiser.state(),
            "code": self.code,
            "history": asdict(self.history),
            **({"stages": self._stages.finished} if self._stages else {}),
        }
        save_checkpoint(self.folder, state, lineage)
