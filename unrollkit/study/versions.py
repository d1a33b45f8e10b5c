"""Keeps results of two versions of the numerical code out of one study, unless the user asks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from unrollkit.errors import UnrollkitError
from unrollkit.files import code_version, read_json
from unrollkit.training.record import CODE_FILE

if TYPE_CHECKING:
    from unrollkit.study.state import Study


def code_of(versions: Mapping[str, str]) -> set[str]:
    """The versions of the code that a result's `versions` name."""
    return set(versions.get("code", "earlier").split("+"))


def versions_in(study: Study) -> set[str]:
    """Those that its results will have once it has run."""
    found, external = {code_version()} if study.unproposed() else set(), set()
    for trial in study.trials.values():
        if (record := trial.record) and trial.status == "done":
            found |= code_of(record.versions)
            if key := trial.catalog.external_key:
                external.add(code_version() if trial.queued else record.external[key].code)
        else:
            found.add(code_version())
            if trial.resumes and not study.rerun:
                named = trial.folder / CODE_FILE
                found |= code_of({"code": read_json(named)} if named.is_file() else {})
    return found | external if len(external) > 1 else found


def refuse_mixing(found: set[str], stored: Mapping[str, Any]) -> None:
    """`stored` is `study.json`. Releases that listed no versions there mixed them as they came."""
    accepted = stored.get("versions", found - {code_version()} if stored else ())
    if len(found) > 1 and not found <= set(accepted):
        raise UnrollkitError(
            "This would compare results of different versions of unrollkit, whose scores may "
            "differ for that reason alone. Run the study with --rerun to compute them all with "
            "this version, which keeps the old results, or with --mix-versions to accept the mix."
        )
