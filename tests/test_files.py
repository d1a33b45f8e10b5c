import errno
import io

import pytest
from matplotlib.figure import Figure

from unrollkit.files import atomic_path


class SmallDisk(io.BytesIO):
    def __init__(self, room):
        super().__init__()
        self.room = room

    def write(self, data):
        if self.tell() + len(data) > self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data)


def test_a_disk_that_fills_within_a_pdf_is_reported_as_full(tmp_path):
    figure = Figure()
    figure.text(0, 0, "PSNR")
    figure.savefig(whole := io.BytesIO(), format="pdf")
    for room in range(0, whole.tell() - 100, whole.tell() // 25):
        with pytest.raises(OSError, match="No space left"), atomic_path(tmp_path / "plot.pdf"):
            figure.savefig(SmallDisk(room), format="pdf")
    assert not list(tmp_path.iterdir())
