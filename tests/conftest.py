import os
from pathlib import Path

import pytest


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("UNROLLKIT_TEST_DATA")
    if not folder:
        pytest.skip("UNROLLKIT_TEST_DATA does not name the folder of real scans")
    return Path(folder).resolve()
