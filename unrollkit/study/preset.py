"""The preset and the shipped search space of one study, which stay as they were when it began."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unrollkit.io.text import load_yaml
from unrollkit.settings.declared import CONSTANTS
from unrollkit.settings.resolve import preset_settings, with_given
from unrollkit.settings.run import Settings, flatten
from unrollkit.stored.settings import renamed
from unrollkit.stored.studies import released_preset
from unrollkit.study.folder import SPACE_FILE
from unrollkit.training.record import RESULT_FILE


def keeps_its_space(folder: Path, earlier: Mapping[str, Any], shipped: Path) -> bool:
    """Whether a study must go on from its own copy of a shipped space that has changed.

    It must if it is unfinished, or if a release with other presets began it.
    """
    kept = folder / SPACE_FILE
    if not (earlier and kept.is_file()) or load_yaml(kept) == load_yaml(shipped):
        return False
    results = (folder.parent / "trials" / t["trial_id"] / RESULT_FILE for t in earlier["trials"])
    return bool(earlier["release"]) or not all(map(Path.is_file, results))


@dataclass
class StudyPreset:
    """A study resumes from these settings, so that a retuned preset does not retrain it."""

    name: str
    #: Every setting of the preset, for each modality of the study.
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: The release that began the study, if that one stored only the preset's name.
    release: int | None = None
    #: Whether today's preset would give some trial other settings.
    differs: bool = False

    def resolve(self, overrides: Mapping[str, Any], folders: Sequence[Path]) -> Settings:
        given = flatten(overrides)
        if self.release:
            base, given = released_preset(self.release, self.name, given), renamed(given)
            base |= {key: given[key] for key in given.keys() & CONSTANTS}  # They were settings.
        else:
            today = preset_settings(self.name, given)
            base = self.settings.setdefault(today["modality"], today)
        self.differs |= base != preset_settings(self.name, given)
        return with_given(base, given, folders)
