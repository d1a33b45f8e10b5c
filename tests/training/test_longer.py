"""A run with more steps goes on from a shorter one, and equals the one made in one go."""

import shutil

import pytest

import unrollkit as uk
from tests.tiny import RECIPE, TINY
from unrollkit.training.loop import Loop


@pytest.fixture
def train(monkeypatch):
    """Returns the run, and the steps that it took."""
    taken, step = [], Loop._step
    monkeypatch.setattr(Loop, "_step", lambda loop: taken.append(loop.history.step) or step(loop))

    def train(out, **changes):
        taken.clear()
        return uk.train("smoke-cbct", out=out, **TINY | RECIPE | changes), list(taken)

    return train


def weights(run):
    from safetensors.numpy import load_file

    return {name: value.tobytes() for name, value in load_file(run.model_path).items()}


def test_an_extended_run_equals_the_long_one_and_keeps_the_short_one(train, tmp_path):
    short, _ = train(tmp_path / "a", steps=10)
    shutil.copytree(tmp_path / "a" / "cache", tmp_path / "b" / "cache")
    before = {path: path.read_bytes() for path in short.folder.iterdir()}
    longer, taken = train(tmp_path / "a", steps=20)
    whole, all_taken = train(tmp_path / "b", steps=20)
    assert (taken, all_taken) == ([*range(6, 20)], [*range(20)])
    assert weights(longer) == weights(whole) != weights(short)
    for name in ("psnr", "val_psnr", "peak_memory_bytes"):
        assert getattr(longer, name) == getattr(whole, name)
    assert [point["loss"] for point in longer.curve] == [point["loss"] for point in whole.curve]
    assert before == {path: path.read_bytes() for path in short.folder.iterdir()}

    curve = {p["step"]: p["val_psnr_one_scan"] for p in whole.curve if "val_psnr_one_scan" in p}
    assert [*curve] == [*range(2, 21, 2)] and len({*curve.values()}) == 10


def test_only_the_same_training_is_continued(train, tmp_path):
    train(tmp_path, steps=4)
    assert train(tmp_path, steps=5, seed=1)[1][0] == 0
    assert train(tmp_path, steps=3)[1][0] == 0, "its rate decays before the kept step"
    assert train(tmp_path, steps=5)[1][0] == 2
    assert train(tmp_path, steps=5, rerun=True)[1][0] == 0
    for kept in tmp_path.glob("trials/*/extend-*-[23].pt"):
        kept.write_bytes(b"cut short")
    assert train(tmp_path, steps=6)[1][0] == 1
