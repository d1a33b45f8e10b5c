"""The parts by name."""

from typing import NamedTuple


class Traits(NamedTuple):
    label: str
    trains: bool


_LABELS = {
    "unrolled": "Unrolled",
    "postprocess": "Post-processing",
    "fdk": "FDK",
    "rss": "Zero-filled RSS",
    "least_squares": "Least squares",
    "tv": "TV",
    "pnp": "PnP-αPGD",
    "dpir": "DPIR",
    "inr": "INR",
}


def method_traits(name: str) -> Traits:
    """What a report needs to know of a method. It runs none of a user's code."""
    return Traits(_LABELS.get(name, name), name in ("unrolled", "postprocess"))
