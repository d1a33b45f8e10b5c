"""The scores beside a trial's PSNR: of its start, by the user's metrics, and on an external set."""

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

from tests.tiny import RECIPE, samples, tiny
from unrollkit.data.catalog import catalog
from unrollkit.errors import UnrollkitError
from unrollkit.training.evaluate import Scorer
from unrollkit.training.record import INVERSE_CRIME, Record
from unrollkit.training.step import Trainer
from unrollkit.training.trial import run_trial

METRICS = """
def decibels(x, target):
    return 10 * (target.max() ** 2 / (x - target).square().mean()).log10()
def spoiler(x, target):
    return float(x.zero_().sum() + target.zero_().sum())
def psnr(x, target):
    return 0.0
def image(x, target):
    return x
def lonely(x):
    return 0.0
def fickle(x, target):
    return 1.0 if (x >= target).all() else float("nan")
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "parts.py").write_text(METRICS)
    return folder


def volumes(folder, names):
    """A folder of blocky volumes, each of which depends on its name alone."""
    folder.mkdir()
    for name in names:
        blocks = np.random.default_rng(ord(name)).random((2, 4, 4))
        np.save(folder / f"{name}.npy", np.kron(blocks, np.ones((4, 4, 4))))
    return folder


def trial(settings, out, external=None):
    data = catalog(settings)
    data = data.with_external(settings, external, None) if external else data
    return run_trial(settings, data, out, device="cpu"), data


def with_metrics(out, *names):
    return tiny(metrics=[f"{out}/parts.py:{name}" for name in names])


def test_the_start_and_the_users_metrics_are_scored_on_the_same_images(out):
    settings = with_metrics(out, "spoiler", "decibels")
    record, (sample,) = trial(settings, out)[0], samples(settings, out)
    target, start = (sample.load(name).numpy() for name in ("target", "start"))
    expected = peak_signal_noise_ratio(target, start, data_range=target.max())
    assert record.metrics["start_psnr"] == pytest.approx(expected, abs=1e-3)
    assert record.metrics["decibels"] == pytest.approx(record.psnr, abs=1e-3)
    assert record.scores[0]["decibels"] == record.metrics["decibels_6_views"]
    assert (record.metric_names, record.metrics["passes"]) == (["spoiler", "decibels"], 2)


@pytest.mark.parametrize(
    "names, message",
    [
        (["psnr"], "the column psnr is taken"),
        (["decibels", "decibels"], "decibels"),
        (["image"], "The metric parts.py:image failed"),
        (["lonely"], "wrong signature"),
    ],
)
def test_a_faulty_metric_is_refused_before_training(out, names, message):
    try:
        record = trial(with_metrics(out, *names), out)[0]
    except UnrollkitError as error:
        assert message in str(error)
    else:
        assert (record.status, record.curve) == ("failed", []) and message in record.reason


def test_a_metric_that_fails_after_training_costs_only_its_column(out):
    record = trial(with_metrics(out, "fickle"), out)[0]
    assert record.status == "done" and "fickle" not in record.metrics
    assert any("fickle failed" in note and "nan" in note for note in record.notes)


@pytest.mark.parametrize("changes", [RECIPE, {"method": "tv"}, {"method": "pnp"}])
def test_an_external_set_added_later_is_scored_like_the_test_set(tmp_path, monkeypatch, changes):
    own = volumes(tmp_path / "own", "abc")
    settings = tiny(**changes, **{"data.path": own, "data.test": ["c"], "data.views": [4, 6]})
    if first := settings.method_impl.prerequisite(settings):
        trial(first, tmp_path)
    before = trial(settings, tmp_path)[0]
    monkeypatch.delattr(Trainer, "step")
    monkeypatch.delattr(Scorer, "mean_psnr")
    after, data = trial(settings, tmp_path, volumes(tmp_path / "more", "cd"))
    scores = after.external[data.external_key].scores
    assert scores[:2] == before.scores and [row["volume"] for row in scores[2:]] == ["d", "d"]
    figure = after.external_figures(data.external_key)["external_psnr"]
    assert figure == pytest.approx(np.mean([row["psnr"] for row in scores]))
    assert after.psnr == before.psnr and Record.load(tmp_path / "trials" / after.trial_id) == after


def test_an_external_set_holds_nothing_that_was_trained_on(tmp_path):
    settings = tiny(**{"data.path": volumes(tmp_path / "own", "abc"), "data.test": ["c"]})
    with pytest.raises(UnrollkitError, match="has seen b,"):
        trial(settings, tmp_path, volumes(tmp_path / "more", "bd"))


@pytest.mark.parametrize("finer", [1, 2])
def test_an_inverse_crime_is_declared(out, finer):
    record = trial(tiny(method="fdk", **{"data.oversampling": finer}), out)[0]
    assert record.inverse_crime == (INVERSE_CRIME in record.notes) == (finer == 1)
