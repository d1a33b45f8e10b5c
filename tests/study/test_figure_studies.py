import numpy as np
import pandas as pd

from unrollkit.settings.resolve import resolve
from unrollkit.study.report import approximation, scaling


def test_scaling_marks_forecasts() -> None:
    rows = {"size": [32, 64], "memory_bytes": [2**20, 2**23], "seconds": [0.5, None]}
    rows |= {"forecast": [False, True], "component": "network step", "memory_kind": "cpu_tensors"}
    memory, speed = scaling.plot(pd.DataFrame(rows)).axes
    hollow, solid, _ = (line.get_xydata().tolist() for line in memory.lines)
    assert memory.lines[0].get_mfc() == "white" != memory.lines[1].get_mfc()
    assert (hollow, solid) == ([[32, 1], [64, 8]], [[32, 1]])
    assert speed.lines[0].get_xydata().tolist() == [[32, 0.5]]


def test_the_approximation_has_the_window_of_the_exact_operator(tmp_path, monkeypatch) -> None:
    monkeypatch.setattr(approximation, "save_figure", lambda figure, *_: figure)
    settings = resolve("smoke-cbct", {"data.shape": "8x16x16", "data.phantoms": 3})
    figure = approximation.draw(settings, tmp_path / "study")
    _, exact, fitted, *_, error = (axes.images[0] for axes in figure.axes)
    values = exact.get_array()
    assert exact.get_clim() == fitted.get_clim() == (values.min(), values.max())
    np.testing.assert_allclose(error.get_array(), (values - fitted.get_array()) ** 2, rtol=1e-3)
