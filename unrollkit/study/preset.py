"""The preset and the shipped search space of one study, which stay as they were when it began."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unrollkit.io.text import load_yaml
from unrollkit.settings.declared import CONSTANTS
from unrollkit.settings.resolve import preset_settings, resolve, with_given
from unrollkit.settings.run import Settings, flatten
from unrollkit.stored.settings import renamed
from unrollkit.stored.studies import STUDY_FILE, read_study_file, released_preset
from unrollkit.study.folder import SPACE_FILE
from unrollkit.training.record import RESULT_FILE


def kept_space(folder: Path, shipped: Path) -> Path | None:
    """The study's own copy of a shipped space that has changed, if the study must go on from it.

    It must if it is unfinished, or if a release with other presets began it.
    """
    kept, file = folder / SPACE_FILE, folder / STUDY_FILE
    if not (kept.is_file() and file.is_file()) or load_yaml(kept) == load_yaml(shipped):
        return None
    study = read_study_file(file)
    results = (folder.parent / "trials" / one["trial_id"] / RESULT_FILE for one in study["trials"])
    return kept if study["release"] or not all(map(Path.is_file, results)) else None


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

    @classmethod
    def of_study(cls, folder: Path, name: str) -> "StudyPreset":
        """That of the study in `folder`, or today's if none has begun there under this preset."""
        study = read_study_file(folder / STUDY_FILE) if (folder / STUDY_FILE).is_file() else {}
        if study.get("preset") != name:
            return cls(name)
        return cls(name, study["preset_settings"], study["release"])

    def resolve(self, overrides: Mapping[str, Any], folders: Sequence[Path]) -> Settings:
        given = flatten(overrides)
        if self.release:
            base, given = released_preset(self.release, self.name, given), renamed(given)
            base |= {key: given[key] for key in given.keys() & CONSTANTS}  # They were settings.
        else:
            today = preset_settings(self.name, given)
            base = self.settings.setdefault(today["modality"], today)
            if base is today:
                return resolve(self.name, given, folders)
        settings = with_given(base, given, folders)
        self.differs |= base != preset_settings(self.name, given)
        return settings

    @property
    def notes(self) -> list[str]:
        kept = f"This study keeps the settings that {self.name} had when it began."
        return [f"{kept} --rerun trains it with today's."] * self.differs
