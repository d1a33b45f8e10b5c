"""What the user asked a study to do."""

import re
from dataclasses import dataclass, field
from typing import Any

from unrollkit.errors import UnrollkitError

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
                without_password = re.sub("://.*@", "://", str(value))
                words += [f"--{name.replace('_', '-')}", without_password]
        for override in self.overrides:
            words += ["--set", override]
        if self.early_stopping:
            words.append("--early-stopping")
        return [*words, "--out", self.out]
