"""What can be known to fail before any work starts: too little memory or disk, a missing file, or
a fault in a user's function. The usual case needs no torch.
"""

import math
import shutil
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from unrollkit.data.catalog import Catalog
from unrollkit.data.cost import preparation_cost
from unrollkit.data.modalities import simulator
from unrollkit.data.prepare import Job
from unrollkit.errors import Unavailable, UnrollkitError, describe
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.gpus import capacity

#: The files that `deepinv` stands for in these settings. torch keeps them under their own names.
DOWNLOADS = {
    "network.weights": (
        "https://huggingface.co/deepinv/drunet/resolve/main/drunet_deepinv_gray_finetune_26k.pth"
    ),
    "dpir.weights": "https://huggingface.co/mterris/ram/resolve/main/ram.pth.tar",
}
#: The forecast of the cache's size is good to a tenth.
_DISK_MARGIN = 0.9


def preflight(settings: Settings, catalog: Catalog, jobs: list[Job], device: str) -> None:
    """Refuse a run that cannot finish on this device. `jobs` are those of its preparation."""
    rehearse(settings, catalog)
    check_memory(settings, catalog, jobs, capacity(device))
    check_disk([job for job in jobs if not job.done])
    check_installed(settings, device)
    simulator(settings.modality).check_device(settings, device)


def check_options(cells: Sequence[Settings]) -> None:
    """Options that no factory takes would give equal results under different labels."""
    for group in ("network", "operator"):
        sections = [getattr(settings, group) for settings in cells]
        if any(s.options for s in sections) and not any(s.factory for s in sections):
            raise UnrollkitError(
                f"{group}.options are passed to {group}.factory, which is not set."
            )


def rehearse(settings: Settings, catalog: Catalog) -> None:
    """Try each of the user's functions that the run will call."""
    for key in filter(settings.uses, ("network.factory", "loss", "start", "method")):
        if isinstance(name := settings.flat()[key], UserFunction):
            from unrollkit.training.rehearsal import attempt

            try:
                attempt(key, name, settings, catalog)
            except Exception as error:
                if isinstance(error, UnrollkitError) and name.partition(":")[0] in str(error):
                    raise
                raise UnrollkitError(f"{name}: {describe(error)}") from error


def check_memory(
    settings: Settings, catalog: Catalog | None, jobs: Iterable[Job], memory: int
) -> None:
    """Compare the jobs with `memory` bytes, and the training too if the catalog is given."""
    has = f"the device has {_gib(memory)}"
    if (need := preparation_cost(job for job in jobs if not job.done).peak_bytes) > memory:
        raise Unavailable(
            f"Preparing its data is forecast to need {_gib(need)}, and {has}. Use smaller "
            "volumes or a larger device; `unrollkit plan` gives the forecast."
        )
    if catalog and settings.trains and _generous_bytes(settings, catalog) > memory:
        from unrollkit.training.forecast import forecast

        # Where `auto` will be decided is not known here, so take the smaller of the two.
        least = settings.replace(precision="bf16") if settings.precision == "auto" else settings
        if (need := forecast(least, catalog, may_run=False).total) > memory:
            raise Unavailable(
                f"It cannot fit: training is forecast to need {_gib(need)}, and {has}. "
                "`unrollkit plan --budget` lists what does."
            )


def _generous_bytes(settings: Settings, catalog: Catalog) -> int:
    """Several times what the built-in network needs, to tell if a forecast is worth its seconds."""
    network, shapes = settings.network, [item.shape for item in catalog.side("train")]
    voxels = max(math.prod(max(8, n) for n in settings.box_shape(shape)) for shape in shapes)
    activations = voxels * settings.batch_size * settings.unroll_depth * network.channels[0]
    built_in = network.blocks * (400 * activations + 10_000 * max(network.channels) ** 2)
    return 2**62 if network.factory else built_in


def check_disk(jobs: list[Job]) -> None:
    """Refuse to start on jobs whose results the cache's disk cannot hold."""
    if not jobs:
        return
    folder = jobs[0].spec.cache
    free = shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
    if _DISK_MARGIN * (need := preparation_cost(jobs).cache_bytes) > free:
        raise UnrollkitError(
            f"The prepared data are forecast to take {_gib(need)}, and the disk has {_gib(free)} "
            f"free for {folder}. Make room, as by deleting it, or give another --out."
        )


def check_installed(settings: Settings, device: str) -> None:
    """Fetch the weights that the run asks for, and load the libraries that it needs on a GPU."""
    for key in DOWNLOADS:
        asked = settings.uses(key) and getattr(settings, key.partition(".")[0]).weights == "deepinv"
        if asked and (cause := _fetch(key)):
            raise (UnrollkitError if settings.trains else Unavailable)(
                f"{key}=deepinv needs a file that cannot be had ({cause}). Set {key} to a local "
                f"copy, or download it and put it here on each node:\n    {download_command(key)}"
            )
    if device.startswith("cuda") and settings.uses("data.spokes"):
        check_cufinufft()


def downloaded_file(key: str) -> Path:
    from torch import hub

    return Path(hub.get_dir(), "checkpoints", DOWNLOADS[key].rpartition("/")[2])


def download_command(key: str) -> str:
    return f"curl -fL --create-dirs -o '{downloaded_file(key)}' {DOWNLOADS[key]}"


@cache
def _fetch(key: str) -> str:
    """Why the file can be neither read nor downloaded. It is empty if all is well."""
    from torch import hub

    try:
        hub.load_state_dict_from_url(DOWNLOADS[key], map_location="cpu", weights_only=True)
    except Exception as error:  # Those of the network, the disk and a file that is cut short.
        state = "it is damaged" if downloaded_file(key).exists() else "the download failed"
        return f"{state}: {str(error).partition('. ')[0]}"
    return ""


def check_cufinufft() -> bool:
    """Whether cuFINUFFT is installed. One that is, and does not load, is an error."""
    if find_spec("cufinufft") is None:
        return False
    try:
        import_module("cufinufft")
    except (ImportError, OSError) as error:
        nvidia = Path(str(find_spec("torch").origin)).parents[1] / "nvidia"  # type: ignore[union-attr]
        folders = ":".join(f"{nvidia / name}/lib" for name in ("cuda_runtime", "cufft"))
        raise UnrollkitError(
            f"cuFINUFFT does not load ({error}). It needs the libraries of CUDA 12:\n"
            "    pip install nvidia-cuda-runtime-cu12 nvidia-cufft-cu12\n"
            f'    export LD_LIBRARY_PATH="{folders}:$LD_LIBRARY_PATH"\n'
            "Or run `pip uninstall cufinufft`, to compute the transform on the CPU."
        ) from None
    return True


def _gib(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**28 else f"{size / 2**20:,.1f} MiB"
