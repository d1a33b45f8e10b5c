"""Run the commands of docs/walkthroughs/ in an empty folder, as their reader would.

    python tools/walkthroughs.py            # at smoke size
    python tools/walkthroughs.py --record   # as written; renews the pages' output and pictures

A `text` block right after a `sh` block is its output. A picture's title is the file that it shows.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
NAMES = ("scan", "curve", "own_network", "figure")
PAGES = [ROOT / "docs/walkthroughs" / f"{name}.md" for name in NAMES]
SMOKE = (
    " --preset smoke-cbct --seeds 1 --set steps=2 --set data.shape=8x24x24 --set data.generated=0"
    " --set tv.iterations=3"
)
_BLOCK = re.compile(r"```sh\n(.*?)```\n(\n```text\n.*?```\n)?", re.S)
#: Progress, and what names this machine.
_NOISE = re.compile(r"^(\[?\d+/\d+|Starting Ray|Prepar(ing|ed) |Wrote runs|Running ).*\n", re.M)


def follow(page: Path, folder: Path, record: bool) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(block: re.Match[str]) -> str:
        commands = block[1] if record else re.sub(r"unrollkit study .*", rf"\g<0>{SMOKE}", block[1])
        commands = commands if record else commands.replace("runs/curve", "runs/curve-smoke-cbct")
        print(commands, end="", flush=True)
        environment = os.environ | {"PATH": path, "COLUMNS": "100"}
        said = subprocess.check_output(["bash", "-ec", commands], cwd=folder, env=environment)
        output = _NOISE.sub("", said.decode().replace(f"{folder}/", ""))
        output = "".join(f"{line.rstrip()}\n" for line in output.strip().splitlines())
        return f"```sh\n{block[1]}```\n" + (f"\n```text\n{output}```\n" if block[2] else "")

    text = _BLOCK.sub(run, page.read_text())
    for picture, source in re.findall(r'!\[.*?\]\((\S+) "(.+?)"\)', text):
        if record:
            shutil.copy(folder / source, page.parent / picture)
    if record:
        page.write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--folder", type=Path, help="work there, and keep what is written")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = (flags.folder or Path(temporary)).resolve()
        shutil.copytree(ROOT / "examples", work / "examples", dirs_exist_ok=True)
        for each in PAGES:
            follow(each, work, flags.record)
