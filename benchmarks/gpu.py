"""All the evidence from a GPU in one command. It needs no network, data, Ray, MLflow or ASTRA.

Each stage runs in a process of its own, so that a fault in one leaves the others their turn.
"""

import argparse
import multiprocessing
import sys
import time

#: Each stage's function in `_gpu_stages.py`, and its heading.
STAGES = {
    "tests": "The GPU tests",
    "projector": "Triton against the CPU projector",
    "training": "A short training on both devices",
    "steps": "The paper's models",
    "reconstruction": "A large reconstruction",
}
#: A stage that takes this many seconds has hung.
PATIENCE = 1200


def run_stage(name: str, rehearse: bool) -> None:
    import _gpu_stages

    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    getattr(_gpu_stages, name)(_gpu_stages.choose("cpu" if rehearse else "cuda"))


def passes(name: str, rehearse: bool) -> bool:
    process = multiprocessing.get_context("spawn").Process(target=run_stage, args=(name, rehearse))
    process.start()
    process.join(PATIENCE)
    process.kill()
    process.join()
    return process.exitcode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="tiny sizes, on the CPU")
    parser.add_argument("--only", nargs="+", choices=STAGES, default=list(STAGES))
    flags = parser.parse_args()
    began, failed = time.perf_counter(), []
    if not passes("machine", flags.rehearse):
        return 1
    for name in flags.only:
        print(f"\n## {STAGES[name]}\n", flush=True)
        start = time.perf_counter()
        failed += [name] * (not passes(name, flags.rehearse))
        verdict = "FAILED" if name in failed else "passed"
        print(f"\nThis stage {verdict} after {time.perf_counter() - start:.0f} s.", flush=True)
    print(f"\n{time.perf_counter() - began:.0f} s in all. Failed: {', '.join(failed) or 'none'}.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
