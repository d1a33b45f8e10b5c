"""NVML's answers are replaced by those of other machines."""

import pynvml
import pytest
import torch

from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.backends import resolve_backend
from unrollkit.training import gpus
from unrollkit.training.device import choose_device, is_out_of_memory

A100 = "NVIDIA A100, GPU-aa11, 535.104.05, 8.0"
V100 = "Tesla V100, GPU-bb22, 580.65, 7.0"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def install(*lines, is_broken=False, build="2.14.1+cu130", capability=None):
        def start():
            if is_broken:
                raise pynvml.NVMLError(pynvml.NVML_ERROR_LIB_RM_VERSION_MISMATCH)

        answers = {
            "Init": start,
            "SystemGetDriverVersion": lambda: lines[0].split(", ")[2] if lines else "580.65",
            "DeviceGetCount": lambda: len(lines),
            "DeviceGetHandleByIndex": lambda index: lines[index].split(", "),
            "DeviceGetName": lambda gpu: gpu[0],
            "DeviceGetUUID": lambda gpu: gpu[1],
            "DeviceGetCudaComputeCapability": lambda gpu: gpu[3].split("."),
        }
        for name, answer in answers.items():
            monkeypatch.setattr(pynvml, f"nvml{name}", answer)
        monkeypatch.setattr(torch, "__version__", build)
        monkeypatch.setattr(torch.version, "cuda", None if "cpu" in build else "13.0")
        monkeypatch.setattr(torch.cuda, "is_available", lambda: capability is not None)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: capability)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "compute_120"])

    monkeypatch.setattr(gpus, "_DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return install


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        (A100, {}, r"A100 \(driver 535.*does not start.*torch==2.14.1 .*/cu126"),
        (V100, {"capability": (7, 0)}, "no kernels for sm_70.*/cu126"),
        ("H100, GPU-c, 580.1, 9.0", {"build": "2.14.1+cpu"}, "without CUDA.*/cu130"),
        ("RTX 5090, GPU-d, 570.1, 12.0", {}, "Update the NVIDIA driver to 580 or later.\n"),
        ("T4, GPU-e, 470.1, 7.5", {}, "driver to 525 or later.*/cu126"),
        ("K80, GPU-f, 470.1, 3.7", {}, "so old a GPU"),
    ],
)
def test_a_gpu_that_torch_cannot_use_stops_the_run(machine, line, options, message):
    machine(line, **options)
    for wanted in ("auto", "cuda"):
        with pytest.raises(UnrollkitError, match=f"(?s){message}.*device=cpu"):
            choose_device(wanted)
    assert choose_device("cpu") == "cpu"


def test_a_broken_driver_is_told_by_its_device_files(machine, tmp_path):
    machine(is_broken=True)
    assert choose_device("auto") == "cpu"
    (tmp_path / "nvidia0").touch()
    with pytest.raises(UnrollkitError, match="Repair the NVIDIA driver"):
        choose_device("auto")
    machine()
    assert choose_device("auto") == "cpu"
    with pytest.raises(UnrollkitError, match="sees no NVIDIA GPU"):
        choose_device("cuda")


@pytest.mark.parametrize("capability", [(7, 5), (8, 9), (13, 0)])
def test_a_usable_gpu_is_chosen(machine, capability):
    machine(A100, capability=capability)
    assert choose_device("auto") == choose_device("cuda") == "cuda"


@pytest.mark.parametrize(
    ("visible", "count"),
    [("", 0), ("-1", 0), ("NoDevFiles", 0), ("2", 0), ("1,0", 2), ("0,-1,1", 1), ("GPU-bb", 1)],
)
def test_hidden_gpus_do_not_count(machine, monkeypatch, visible, count):
    machine(A100, V100)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert len(gpus.visible_gpus()) == count
    assert gpus.has_gpu() == bool(count)


def test_back_ends_by_device(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    names = ("auto", "paper", "astra", "triton")
    assert [resolve_backend(n, "cuda") for n in names] == ["triton", "astra", "astra", "triton"]
    assert [resolve_backend(n, "cpu") for n in names] == ["numba", "numba", "astra", "numba"]
    with pytest.raises(UnrollkitError, match="'tigre'; choose from auto, paper"):
        resolve_backend("tigre", "cpu")


def test_a_librarys_refused_allocation_is_out_of_memory():
    for text in ("CUDA error: out of memory", "cuFFT error: CUFFT_ALLOC_FAILED"):
        assert is_out_of_memory(RuntimeError(text))
    assert not is_out_of_memory(RuntimeError("CUDA error: an illegal memory access"))
