import os
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import psutil
import pytest

from tests.study.running import SPACE, Driver, run, slow_checkpoints, training


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """An undisturbed study, run from an awkward place, and what was seen while it ran."""
    root = tmp_path_factory.mktemp("finished")
    cwd, temporary = root / "work dir", root / ("t" * 120)
    cwd.mkdir()
    temporary.mkdir()
    (root / "pair.yaml").write_text(SPACE)
    words = ["study", "../pair.yaml", "--out", "../résultats 100% #1"]
    out = root / "résultats 100% #1"
    seen = SimpleNamespace(root=root, cwd=cwd, out=out, words=words, sockets=[], commands=[])
    slowed = ExitStack()
    env = slowed.enter_context(slow_checkpoints()) | {"TMPDIR": os.fspath(temporary)}
    with slowed, Driver(cwd, *words, env=env) as driver:
        driver.until(lambda: "Starting Ray" in driver.output)
        seen.second_start = run(cwd, *words, exit_code=2)
        driver.until(lambda: training(out / "pair"))
        seen.processes = driver.family()
        for process in seen.processes:
            with suppress(psutil.NoSuchProcess):
                seen.sockets += process.net_connections("tcp")
                seen.commands.append(" ".join(process.cmdline()))
        slowed.close()
        seen.output = driver.finish()
    return seen
