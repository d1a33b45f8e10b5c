"""`unrollkit ui`."""

from unrollkit.study.tracking.ui import open_ui


def run(out: str, port: int) -> int:
    return open_ui(out, port)
