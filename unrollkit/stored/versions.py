"""The version of each format that this release writes. It reads all versions up to that."""

from pathlib import Path

from unrollkit.errors import UnrollkitError

VERSIONS = {"model": 3, "checkpoint": 2, "result": 4, "slices": 1, "study": 3}
VERSIONS["own model"] = 1


def check_version(path: Path, kind: str, found: object) -> int:
    """The file's version. One that this release does not know is refused."""
    if str(found) not in map(str, range(1, VERSIONS[kind] + 1)):
        raise UnrollkitError(
            f"{path} has format version {found}, and this unrollkit reads up to {VERSIONS[kind]}. "
            "Upgrade unrollkit."
        )
    return int(str(found))
