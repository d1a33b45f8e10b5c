"""`unrollkit ui`: MLflow's UI for one `--out`, on the loopback interface."""

import os
import socket
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.study.signals import stop_on_signals
from unrollkit.study.tracking.server import prepare
from unrollkit.study.tracking.store import DATABASE

_HOST = "127.0.0.1"


def run(out: str | Path, port: int) -> int:
    """Serve until Ctrl-C or SIGTERM."""
    out = Path(out).expanduser().resolve()
    if not (out / DATABASE).is_file():
        raise UnrollkitError(f"{out} has no {DATABASE}. Run a study first, or give its --out.")
    if not os.access(out / DATABASE, os.W_OK):
        raise UnrollkitError(f"MLflow needs to write to {out / DATABASE}. Open a copy of {out}.")
    try:
        listener = socket.create_server((_HOST, port))
    except (OSError, OverflowError) as error:
        raise UnrollkitError(
            f"Cannot serve on port {port}: {error}. Give another --port."
        ) from error
    with listener, stop_on_signals() as stop:
        print("Starting the MLflow UI.", flush=True)
        server, pages = prepare(out)
        url = f"http://{_HOST}:{port}/"
        lines = [f"Open {url}{next(iter(pages.values()), '')} (Ctrl-C ends it)."]
        if len(pages) > 1:
            lines.append("That is the latest study. The menu Views lists them all:")
            lines += [f"  {name}: {url}{page}" for name, page in pages.items()]
        print(*lines, sep="\n", flush=True)
        if not stop:
            server.run([listener])
    return 0
