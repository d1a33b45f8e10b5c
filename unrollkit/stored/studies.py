"""`study.json`, and the presets of the studies that hold only a preset's name.

Version 1 does not name each trial's data, and version 3 adds the preset's settings.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.files import code_version, read_json
from unrollkit.stored.settings import OMITTED, completed
from unrollkit.stored.versions import check_version

STUDY_FILE = "study.json"


def saved_study(folder: Path) -> dict[str, Any]:
    """The content of its `study.json`, which is empty if no study has begun there.

    `release` is the number of the one that began it, for the first three.
    """
    if not (path := folder / STUDY_FILE).is_file():
        return {}
    try:
        study = dict(read_json(path))
        version = check_version(path, "study", study["format_version"])
        study["trials"] = list(study["trials"])
        kept = {kind: completed(one) for kind, one in study.get("preset_settings", {}).items()}
    except UnrollkitError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UnrollkitError(
            f"{path} is damaged ({error}). Remove it: finished trials are kept elsewhere."
        ) from error
    release = study.get("release") if version > 2 else version + ("notes" in study)
    return study | {"release": release, "preset_settings": kept}


def code_of(versions: Mapping[str, str]) -> set[str]:
    """The versions of the code that a result's `versions` name."""
    return set(versions.get("code", "earlier").split("+"))


def refuse_mixing(found: set[str], stored: Mapping[str, Any]) -> None:
    """`stored` is `study.json`. Releases that listed no versions there mixed them as they came."""
    accepted = stored.get("versions", found - {code_version()} if stored else ())
    if len(found) > 1 and not found <= set(accepted):
        raise UnrollkitError(
            "This would compare results of different versions of unrollkit, whose scores may "
            "differ for that reason alone. Run the study with --rerun to compute them all with "
            "this version, which keeps the old results, or with --mix-versions to accept the mix."
        )


def released_preset(release: int, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting as that release's preset had it for a user who gave the settings `given`."""
    presets = read_json(Path(__file__).with_name("presets.json"))[str(release)]
    values = OMITTED | presets.get(name, {})
    if given.get("data.path"):
        values |= presets.get(f"{name} with data", {})
    if given.get("operator.factory"):
        values |= {"modality": "custom", "filtered": False, "data.generated": 0}
    if "least_squares.iterations" in given and values["start"] == "tv":
        values["start"] = "least_squares"
    asked, short_step = values | dict(given), values["tv_start.solver"] == "subsets"
    for group in ("tv.", "tv_start."):
        by_fista = asked["modality"] != "cbct" or asked[f"{group}solver"] == "fista"
        if by_fista and values[f"{group}solver"] == "subsets":
            values |= {key: value for key, value in OMITTED.items() if key.startswith(group)}
    if short_step and (asked["start"], values["tv_start.solver"]) != ("tv", "subsets"):
        values["step_size"] = OMITTED["step_size"]
    if given.get("network.weights") and name.startswith("demo"):
        values["network.channels"] = OMITTED["network.channels"]
    return values


def name_the_data(trials: list[dict[str, Any]], of_problem: Callable[[str], bool]) -> None:
    """Give the settings of an unfinished trial of version 1 the data of the trials like it."""
    key = "data_fingerprint"

    def problem(settings: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in settings.items() if of_problem(name) and name != key}

    known = [(problem(one), one[key]) for one in trials if key in one]
    for settings in (one for one in trials if key not in one):
        found = {fingerprint for other, fingerprint in known if other == problem(settings)}
        settings[key] = found.pop() if len(found) == 1 else "unknown"
