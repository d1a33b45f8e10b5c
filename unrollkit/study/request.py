"""What the user asked a study to do."""

from dataclasses import dataclass, field
from typing import Any

from unrollkit.errors import UnrollkitError

_GPU_WAIT = 30.0
_FLAGS = "preset data external seeds trials budget address gpu_wait tracking_uri"


@dataclass(frozen=True)
class StudyRequest:
    """The flags of `unrollkit study`. None leaves the choice to the search space."""

    #: The name of a shipped search space, or the path of a YAML file.
    study: str
    preset: str | None = None
    data: str | None = None
    #: Each as KEY=VALUE.
    overrides: list[str] = field(default_factory=list)
    seeds: int | None = None
    out: str = "runs"
    address: str | None = None
    tracking_uri: str | None = None
    dry_run: bool = False
    time: bool = False
    trials: int | None = None
    budget: str | None = None
    early_stopping: bool = False
    rerun: bool = False
    mix_versions: bool = False
    external: str | None = None
    #: In minutes.
    gpu_wait: float | None = None
    #: A search space that was given from Python, in place of a file.
    space: dict[str, Any] | None = None

    @property
    def joins_cluster(self) -> bool:
        return self.address not in (None, "local")

    def gpu_minutes(self, preset: str, device: str) -> float | None:
        """How long to wait for a cluster's first GPU. None if the study can do without."""
        needed = device == "cuda" or (
            device == "auto" and (preset.startswith("paper-") or self.gpu_wait is not None)
        )
        minutes = _GPU_WAIT if self.gpu_wait is None else self.gpu_wait
        return minutes if needed and self.joins_cluster else None

    def check_tracking_uri(self) -> None:
        if self.tracking_uri and "://" not in self.tracking_uri:
            raise UnrollkitError(
                "--tracking-uri takes a URI such as http://localhost:5000, "
                f"not {self.tracking_uri!r}."
            )

    def command(self) -> list[str]:
        """The words that resume this study."""
        words = ["unrollkit", "study", self.study]
        for name in _FLAGS.split():
            if (value := getattr(self, name)) is not None:
                words += [f"--{name.replace('_', '-')}", _without_password(str(value))]
        for override in self.overrides:
            words += ["--set", override]
        if self.early_stopping:
            words.append("--early-stopping")
        return [*words, "--out", self.out]


def _without_password(text: str) -> str:
    scheme, separator, rest = text.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2]}" if separator else text
