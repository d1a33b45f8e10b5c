"""The NVIDIA GPUs that this process may use, as the driver tells them without torch."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_DEVICES = Path("/dev")
_INSTRUCTIONS = "https://pytorch.org/get-started/locally/"
#: torch's builds, the default first: the least driver, and the range of compute capabilities.
_BUILDS = {"cu130": (580, (7, 5), (99, 0)), "cu126": (525, (5, 0), (9, 9))}


@dataclass(frozen=True)
class Gpu:
    """A field is empty where the driver does not answer."""

    name: str = "an NVIDIA GPU"
    uuid: str = ""
    driver: str = ""
    capability: str = ""

    def __str__(self) -> str:
        facts = {"driver": self.driver, "compute capability": self.capability}
        known = ", ".join(f"{name} {value}" for name, value in facts.items() if value)
        return f"{self.name} ({known})" if known else self.name


def has_gpu() -> bool:
    """Whether this machine offers the process an NVIDIA GPU, be it one that torch cannot use."""
    return bool(visible_gpus())


def visible_gpus() -> list[Gpu]:
    """Those that CUDA_VISIBLE_DEVICES names. As in CUDA, the list ends at its first bad entry."""
    wanted, present = os.environ.get("CUDA_VISIBLE_DEVICES"), _present()
    if wanted is None:
        return present
    visible = []
    for entry in map(str.strip, wanted.split(",")):
        if entry.isdecimal():
            found = present[int(entry) :]
        elif entry.startswith("GPU-"):
            found = [gpu for gpu in present if gpu.uuid.startswith(entry) or not gpu.uuid]
        else:
            found = present if entry.startswith("MIG-") else []
        if not found:
            break
        visible.append(found[0])
    return visible


def capacity(device: str) -> int:
    """The bytes of memory that the device has in all. For `cuda`, those of the largest GPU."""
    if not device.startswith("cuda"):
        return _host_memory()
    import torch

    gpus = [device] if ":" in device else range(torch.cuda.device_count())
    return max(torch.cuda.get_device_properties(gpu).total_memory for gpu in gpus)


def _host_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def remedy(gpu: Gpu, torch_version: str) -> str:
    """What to install so that torch can use this GPU."""
    driver, capability = _numbers(gpu.driver), _numbers(gpu.capability)
    if not driver:
        return f"Repair the NVIDIA driver until nvidia-smi works, then see {_INSTRUCTIONS}."
    suited = {
        build: least
        for build, (least, oldest, newest) in _BUILDS.items()
        if not capability or oldest <= capability <= newest
    }
    if not suited:
        return f"No build of this torch supports so old a GPU: see {_INSTRUCTIONS}."
    release, _, installed = torch_version.partition("+")
    runs = [build for build, least in suited.items() if driver[0] >= least]
    build = runs[0] if runs else list(suited)[-1]
    update = "" if runs else f"Update the NVIDIA driver to {suited[build]} or later. "
    if build == installed:
        return update.strip() or "This build suits the GPU, so check the driver, or restart."
    return (
        f"{update}Install the build that fits (see {_INSTRUCTIONS}):\n"
        f"    pip install --force-reinstall torch=={release} torchvision "
        f"--index-url https://download.pytorch.org/whl/{build}"
    )


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)))


def _present() -> list[Gpu]:
    with suppress(Exception):  # NVML fails without a sound driver.
        import pynvml

        pynvml.nvmlInit()
        driver, count = pynvml.nvmlSystemGetDriverVersion(), pynvml.nvmlDeviceGetCount()
        return [
            Gpu(
                pynvml.nvmlDeviceGetName(handle),
                pynvml.nvmlDeviceGetUUID(handle),
                driver,
                "{}.{}".format(*pynvml.nvmlDeviceGetCudaComputeCapability(handle)),
            )
            for handle in map(pynvml.nvmlDeviceGetHandleByIndex, range(count))
        ]
    # A job without GPUs still sees its node's device files, but may not read them.
    return [Gpu() for path in _DEVICES.glob("nvidia[0-9]*") if os.access(path, os.R_OK | os.W_OK)]
