import os
from pathlib import Path

import pytest

GPU_TESTS = Path(__file__).with_name("gpu")


def pytest_addoption(parser):
    parser.addoption("--rehearse", action="store_true", help="run the GPU tests on the CPU")


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports no other test, since a GPU machine may lack the packages that they need."""
    apart = not (collection_path.is_relative_to(GPU_TESTS) or collection_path in GPU_TESTS.parents)
    return True if config.getoption("markexpr") == "gpu" and apart else None


@pytest.fixture(scope="session")
def gpu(request):
    import torch

    if request.config.getoption("rehearse"):
        return "cpu"
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return "cuda"


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("UNROLLKIT_TEST_DATA")
    if not folder:
        pytest.skip("UNROLLKIT_TEST_DATA does not name the folder of real scans")
    return Path(folder).resolve()
