"""The `unrollkit` command. It only parses flags; each command is imported when it is run."""

import argparse
import gc
import os
import sys
import textwrap
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from unrollkit import __version__
from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.settings.presets import DEFAULT_PRESET, PRESETS


class _Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        """A command that takes a preset ends its help with the settings that most users need."""
        text = super().format_help()
        if "--preset" not in self.format_usage():
            return text
        from unrollkit.settings.declared import COMMON  # Only now, as it takes half a second.

        lines = (
            textwrap.fill(f"  {key:<21} {summary}", 79, subsequent_indent=" " * 24)
            for key, summary in COMMON.items()
        )
        title = "the usual settings, for --set (docs/settings.md has all):"
        return "\n".join([text, title, *lines, ""])


def _add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", default="runs", metavar="DIR", help="folder of results and cache (default: runs)"
    )


def _add_set(parser: argparse.ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help=f"change a setting, such as {example}; may be repeated",
    )


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--preset", metavar="P", help=f"{', '.join(PRESETS)} (default: {DEFAULT_PRESET})"
    )
    _add_set(parser, "steps=400 or data.views=[16,32]")
    parser.add_argument("--data", metavar="PATH", help="your data (default: phantoms)")


def _add_mlflow_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--runs", default="runs", metavar="DIR", help="the --out of the MLflow run")
    parser.add_argument("--tracking-uri", metavar="URI", help="the MLflow server of the run")


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study",
        metavar="NAME|FILE.yaml",
        help="patch_size, unroll_depth, dimensions, ablation, recipe, memory, tiling, savings, "
        "search, baselines, scaling, approximation, or your own search space",
    )
    _add_settings(parser)
    _add_out(parser)
    parser.add_argument(
        "--external", metavar="FOLDER", help="also score each trial on these volumes or scans"
    )
    parser.add_argument("--seeds", type=int, metavar="N", help="repeats of each cell")
    parser.add_argument("--address", help="join this Ray cluster instead of starting one")
    parser.add_argument(
        "--gpu-wait", type=float, metavar="MINUTES", help="for its first GPU to join (default: 30)"
    )
    parser.add_argument("--tracking-uri", metavar="URI", help="log to this MLflow server")
    parser.add_argument("--dry-run", action="store_true", help="list the trials and run none")
    parser.add_argument("--time", action="store_true", help="with --dry-run, forecast the hours")
    parser.add_argument("--budget", metavar="SIZE", help="skip cells forecast above, say, 24GB")
    parser.add_argument("--rerun", action="store_true", help="run finished trials again")
    parser.add_argument(
        "--mix-versions", action="store_true", help="use results of other versions of unrollkit"
    )
    search = parser.add_argument_group("for a search")
    search.add_argument("--trials", type=int, metavar="N", help="how many cells to try in all")
    search.add_argument("--early-stopping", action="store_true", help="stop unpromising trials")


def _train(parser: argparse.ArgumentParser) -> None:
    _add_settings(parser)
    _add_out(parser)
    parser.add_argument("--rerun", action="store_true", help="train again even if it is done")


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="OUT/trials/ID, or runs:/MLFLOW_RUN_ID")
    parser.add_argument("--data", metavar="FOLDER", help="other data (default: the run's test set)")
    _add_set(parser, "data.views=40, data.noise=0.05 or metrics=parts.py:nrmse")
    parser.add_argument("--save", metavar="FOLDER", help="write the reconstructions there, as .npy")
    parser.add_argument("--out", metavar="FILE.csv", help="write the scores of each scan there")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    _add_mlflow_run(parser)


def _add_trajectory(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trajectory", metavar="FILE", help="of non-Cartesian k-space: .npy, .cfl or .mat"
    )


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="a volume, a scan, or a folder of them")
    parser.add_argument("--out", metavar="FILE.png", help="the preview (default: NAME-inspect.png)")
    _add_trajectory(parser)


def _plan(parser: argparse.ArgumentParser) -> None:
    _add_settings(parser)
    parser.add_argument(
        "--budget", metavar="SIZE", help="list the largest patches within, say, 24GB"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _reconstruct(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scan", metavar="SCAN", help="a CT scan's file or folder, or k-space")
    how = parser.add_mutually_exclusive_group()
    how.add_argument(
        "--model",
        metavar="M",
        help="cbct or mri for the shipped weights, a model.safetensors, or runs:/MLFLOW_RUN_ID",
    )
    how.add_argument(
        "--method",
        choices=["auto", "fdk", "rss", "tv"],
        help="default: auto, which tries the shipped model and TV on held-out measurements",
    )
    parser.add_argument("--out", required=True, metavar="FILE", help=".nii, .nii.gz, .tif or .npy")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument("--views", type=int, metavar="N", help="use N evenly spread CT views")
    _add_trajectory(parser)
    parser.add_argument(
        "--tv-weight", type=float, metavar="W", help="relative, as a study's tuned_weight"
    )
    parser.add_argument(
        "--network", metavar="FILE.py:NAME", help="the model's own network, if it has one"
    )
    parser.add_argument("--start", metavar="FILE.py:NAME", help="its own start, if it has one")
    parser.add_argument(
        "--device", choices=["auto", "cpu", "cuda"], default="auto", help="default: auto"
    )
    parser.add_argument(
        "--backend",
        choices=["auto", "triton", "astra", "numba"],
        default="auto",
        help="CT's projector (default: the first of these that works on the device)",
    )
    parser.add_argument("--tv-iterations", type=int, metavar="N", help="of TV's solver")
    _add_mlflow_run(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", nargs="?", metavar="STUDY", help="a study's name or folder (default: all in --out)"
    )
    _add_out(parser)


def _ui(parser: argparse.ArgumentParser) -> None:
    _add_out(parser)
    parser.add_argument("--port", type=int, default=5000, help="on 127.0.0.1 (default: 5000)")


_COMMANDS = {
    "study": (_study, "run a study with Ray Tune and log it to MLflow"),
    "train": (_train, "train and score one model, without Ray"),
    "evaluate": (_evaluate, "score a finished run beside TV, on its own or on other data"),
    "plan": (_plan, "forecast the memory and disk that a run needs"),
    "inspect": (_inspect, "say how a file is understood, and draw a preview"),
    "reconstruct": (_reconstruct, "reconstruct one scan"),
    "report": (_report, "rebuild a study's report from its saved results"),
    "ui": (_ui, "open the MLflow UI on the runs"),
    "doctor": (lambda parser: None, "check the installation, the GPU projectors and the forecast"),
}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="unrollkit", description="Unrolled networks for 3D cone-beam CT and multi-coil MRI."
    )
    parser.add_argument("--version", action="version", version=f"unrollkit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_flags, summary) in _COMMANDS.items():
        add_flags(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def _import_for_speed() -> None:
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        # torch reads this once. With small pages, mapping each new volume takes half of TV's time.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # By default torch's idle threads spin for milliseconds, on the cores that the projector needs.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    # Searching the modules for garbage would take seconds, while they load and again at the exit.
    gc.disable()
    try:
        import_module("unrollkit.cli.reconstruct")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv` (default: this process's), and return its exit status."""
    flags = vars(_parser().parse_args(argv))
    try:
        if flags["command"] == "reconstruct" and "torch" not in sys.modules:
            _import_for_speed()
        return import_module(f"unrollkit.cli.{flags.pop('command')}").run(**flags)
    except (UnrollkitError, OSError) as error:
        print(f"unrollkit: {error}", file=sys.stderr)
        return 2 if isinstance(error, UnrollkitError) else 1
    except Interrupted:
        print("Stopped and saved. The same command resumes.", file=sys.stderr)
        return 130
    except KeyboardInterrupt:
        return 130
