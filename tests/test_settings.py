"""What settings affect, training from a model file, and a user's loss, start and network."""

import json
import re
import shutil
from pathlib import Path

import pytest
import torch
from pydantic import Field
from safetensors.torch import load_file, save_file
from torch import nn

import unrollkit as uk
from tests.tiny import RECIPE, TINY, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import preparation
from unrollkit.data.simulate import scanner
from unrollkit.settings.code import UserFunction
from unrollkit.settings.declared import COMMON, DEFAULTS, EFFECTS, FIELDS, effect_of
from unrollkit.settings.resolve import of_model, remarks, resolve
from unrollkit.settings.shipped import shipped_path
from unrollkit.stored.models import read_header
from unrollkit.training.optimiser import Optimiser, hidden_layers
from unrollkit.training.step import box_losses

PARTS = """
from torch import nn

def make(channels, dims, width=3):
    first, last = nn.Conv3d(channels, width, 3, padding=1), nn.Conv3d(width, channels, 1)
    return nn.Sequential(first, nn.BatchNorm3d(width), nn.ReLU(), last)

def start(y, physics):
    return physics.fdk(y)
"""
STILL = {"steps": 1, "lr": 1e-12, "final_lr": 0}
#: What a run on the same scans must say again. The rest is the model file's to know.
SAME_DATA = {key: value for key, value in TINY.items() if key.startswith(("data.", "precision"))}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "parts.py").write_text(PARTS)
    return folder


@pytest.fixture(scope="module")
def trained(out):
    return uk.train("smoke-cbct", out=out, **TINY | RECIPE | {"steps": 8, "inference.passes": 1})


def test_every_setting_declares_what_it_affects():
    with pytest.raises(TypeError, match="data.blur does not say what it affects"):
        effect_of("data.blur", Field(1))
    assert EFFECTS.keys() > FIELDS.keys() >= DEFAULTS.keys() and len(FIELDS) <= 80
    idle = {key for key, effect in EFFECTS.items() if effect.affects == "nothing"}
    assert idle == {"device", "validate_every", "save_interval", "voxels", "data.path"}
    assert 10 <= len(COMMON) <= 14 and not set("`[") & set("".join(COMMON.values()))


@pytest.mark.parametrize(
    "change, renewed",
    [
        ({"data.noise": 0.5}, {"scans", "start", "residual", "fit"}),
        ({"tv_start.strength": 2}, {"start"}),
        ({"fit.factors": 2}, {"fit"}),
        ({"fit.form": "paper"}, set()),
        ({"lr": 0.5}, set()),
    ],
)
def test_a_setting_renews_the_trial_and_just_the_cache_entries_that_it_affects(
    out, change, renewed
):
    old, new = (tiny(start="tv", approximation=True, **more) for more in ({}, change))
    before, after = (
        {job.key for stage in preparation(each, catalog(each), out) for job in stage}
        for each in (old, new)
    )
    assert {key.split("/")[0] for key in after - before} == renewed
    assert old.identity() != new.identity()


@pytest.mark.parametrize("preset", ["demo-cbct", "demo-mri", "demo-radial", "paper-mri"])
def test_a_model_file_stores_what_decides_its_result_and_nothing_of_its_training(preset):
    settings = resolve(preset, {})
    stored = json.loads(json.dumps(settings.for_model()))
    assert of_model("m", stored).for_model() == stored
    assert {"patch", "start", "tv_start.strength", "network.sharpen", "refit.strength"} < {*stored}
    assert not {"steps", "loss", "data.path", "network.weights", "tv.weight"} & {*stored}


@pytest.mark.parametrize("preset", ["smoke-cbct", "paper-cbct"])
def test_training_from_a_model_file_begins_at_its_score(out, trained, preset):
    same = {"protocol": "volume", "accumulation": 1, "data.oversampling": 2}
    again = SAME_DATA | STILL | same | {"network.weights": trained.model_path}
    assert uk.train(preset, out=out, **again).psnr == pytest.approx(trained.psnr, abs=1e-3)


@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_training_from_a_shipped_model_takes_its_start_and_iteration(modality):
    stored = read_header(shipped_path(modality)).settings
    found = resolve(f"smoke-{modality}", {"network.weights": "shipped"}).flat()
    for key in ("start", "tv_start.iterations", "unroll_depth", "ramp_cap", "network.sharpen"):
        assert found[key] == stored[key]


@pytest.mark.parametrize(
    "key, value",
    [
        ("network.channels", [8, 8, 8, 8]),
        ("network.sharpen", 1),
        ("network.init", "deepinv"),
        ("network.noise_input", True),
        ("start", "fdk"),
    ],
)
def test_a_conflict_with_the_model_file_is_refused_by_name(trained, key, value):
    with pytest.raises(uk.UnrollkitError, match=f"needs {key}="):
        resolve("demo-cbct", {"network.weights": trained.model_path, key: value})


def test_a_model_of_other_images_and_a_file_that_is_cut_short_are_refused(trained, tmp_path):
    with pytest.raises(uk.UnrollkitError, match="--preset demo-cbct"):
        resolve("demo-mri", {"network.weights": trained.model_path})
    (tmp_path / "m.safetensors").write_bytes(trained.model_path.read_bytes()[:-99])
    with pytest.raises(uk.UnrollkitError, match="not a whole"):
        resolve("demo-cbct", {"network.weights": tmp_path / "m.safetensors"})


def test_training_from_a_model_file_takes_no_code_and_no_unknown_setting(out, tmp_path):
    def resolved(stored):
        metadata = {"unrollkit_format_version": "2", "settings": json.dumps(stored)}
        save_file({}, tmp_path / "m.safetensors", metadata)
        return resolve("smoke-cbct", {"network.weights": tmp_path / "m.safetensors"})

    named = dict.fromkeys(("method", "loss", "operator.factory"), f"{out}/parts.py:start")
    assert not any(isinstance(value, UserFunction) for value in resolved(named).flat().values())
    with pytest.raises(uk.UnrollkitError, match="give start yourself"):
        resolved({"start": f"{out}/parts.py:start"})
    with pytest.raises(uk.UnrollkitError, match="Unknown setting 'network.heads'"):
        resolved({"network.heads": 2})


def test_an_own_network_trains_from_its_model_file_or_its_bare_weights(out, trained, tmp_path):
    own = {"network.factory": f"{out}/parts.py:make", "method": "postprocess"}
    first = uk.train("smoke-cbct", out=out, **TINY | RECIPE | own | {"network.options.width": 2})
    settings = resolve("smoke-cbct", own | {"network.weights": first.model_path})
    assert settings.network.options == {"width": 2} and settings.network.sharpen == 10
    save_file(weights := load_file(first.model_path), tmp_path / "bare.safetensors")
    for file in (first.model_path, tmp_path / "bare.safetensors"):
        given = own | STILL | {"network.weights": file, "network.options.width": 2}
        again = uk.train("smoke-cbct", out=out, **SAME_DATA | given | {"patch": "8x8x8"})
        torch.testing.assert_close(load_file(again.model_path)["0.weight"], weights["0.weight"])
    for given, message in (
        (own | {"network.weights": "absent.pth"}, "no file"),
        (own | {"network.weights": "shipped"}, "DRUNet's"),
        (own | {"network.weights": trained.model_path}, "needs network.factory=None"),
        ({"network.weights": first.model_path}, "give network.factory yourself"),
    ):
        with pytest.raises(uk.UnrollkitError, match=message):
            resolve("smoke-cbct", given).identity()


@pytest.mark.parametrize(
    "given, measured, said",
    [
        ({"least_squares.iterations": 7, "start": "least_squares"}, False, None),
        ({"least_squares.iterations": 7, "start": "tv"}, False, "unused.*least_squares.iterations"),
        ({"data.coils": 2, "tile": "8x8", "steps": 5}, False, "unused.*: data.coils, tile.$"),
        ({"data.noise": 0.5, "device": "cpu", "data.coils": 6}, False, None),
        ({"data.noise": 0.5, "data.generated": 0}, True, "unused.*data.noise"),
        ({"data.noise": 0.5, "data.generated": 2}, True, None),
    ],
)
def test_a_setting_that_does_more_or_less_than_it_seems_to_is_named(given, measured, said):
    found = remarks("demo-cbct", given, [resolve("demo-cbct", given)], measured)
    assert len(found) == bool(said) and all(re.search(said, each) for each in found)


@pytest.mark.parametrize(
    "body, message",
    [
        ("(x - target) ** 2", "one real number"),
        ("1.0", "one real number"),
        ("(x - target).abs().mean().detach()", "no gradient"),
    ],
)
def test_a_faulty_loss_is_named(tmp_path, body, message):
    (tmp_path / "own.py").write_text(f"def loss(x, target): return {body}")
    x = torch.ones(2, 1, 2, 2, 2, requires_grad=True)
    with pytest.raises(uk.UnrollkitError, match=f"own.py:loss.*{message}"):
        box_losses(tiny(loss=f"{tmp_path}/own.py:loss"), x, x.detach())


def test_a_model_loads_without_the_file_of_its_loss(out, tmp_path):
    (tmp_path / "own.py").write_text("def loss(x, target): return (x - target).abs().mean()")
    run = uk.train("smoke-cbct", out=out, **TINY | {"loss": f"{tmp_path}/own.py:loss"})
    (tmp_path / "own.py").unlink()
    assert uk.load(run.model_path).settings["patch"] == TINY["patch"]


def test_an_own_start_is_used_renewed_by_an_edit_and_never_run_unasked(out, tmp_path, monkeypatch):
    file = Path(shutil.copy(out / "parts.py", tmp_path))
    built_in, own = (
        uk.train("smoke-cbct", out=out, **TINY | {"start": start})
        for start in ("fdk", f"{file}:start")
    )
    assert own.psnr == pytest.approx(built_in.psnr, abs=1e-4)
    file.write_text(PARTS.replace("fdk(y)", "fdk(y) * -9"))
    assert (
        abs(uk.train("smoke-cbct", out=out, **TINY | {"start": f"{file}:start"}).psnr - own.psnr)
        > 0.1
    )

    monkeypatch.chdir(tmp_path)
    file.write_text("open('ran', 'w')")
    with pytest.raises(uk.UnrollkitError, match="start=make"):
        uk.load(own.model_path)
    physics = scanner((8, 16, 16), (12, 24), 6)
    y = physics.A(torch.ones(1, 1, 8, 16, 16))
    model = uk.load(own.model_path, start=lambda y, physics: physics.fdk(y))
    expected = uk.load(built_in.model_path).reconstruct(y, physics)
    torch.testing.assert_close(model.reconstruct(y, physics), expected)
    assert not Path("ran").exists()


class TwoHeads(nn.Module):
    """Its output layers are registered first, and its last matrix is no layer at all."""

    def __init__(self):
        super().__init__()
        self.heads = nn.ModuleList([nn.Conv3d(4, 1, 1), nn.ConvTranspose3d(4, 1, 1)])
        self.first, self.second, self.idle = (nn.Conv3d(n, 4, 1) for n in (1, 4, 4))
        self.norm, self.offset = nn.BatchNorm3d(4), nn.Parameter(torch.zeros(4, 1, 1, 1))

    def forward(self, x):
        early = self.first(x).relu_() + self.offset
        return self.heads[0](early) + self.heads[1](self.norm(self.second(early)) + early)


def test_muon_finds_an_own_networks_output_layers_by_running_it():
    network = TwoHeads()
    hidden = hidden_layers(network, torch.ones(1, 1, 2, 2, 2))
    assert [*map(id, hidden)] == [id(network.first.weight), id(network.second.weight)]
    assert not network.norm.running_mean.any()


def test_an_own_networks_output_stays_with_adam_and_its_buffers_are_averaged(out):
    given = {"network.factory": f"{out}/parts.py:make"}
    settings = tiny(optimiser="muon", average=0.5, lr=0.01, clip_norm=None, **given)
    network, means, x = TwoHeads(), [], torch.arange(16.0).view(2, 1, 2, 2, 2)
    optimiser, before = Optimiser(settings, network, 1), network.heads[0].weight.detach().clone()
    for index in range(2):
        network.train()(x).square().mean().backward()
        optimiser.step(index)
        means.append(network.norm.running_mean.clone())
        if index == 0:  # Adam's first step is the learning rate.
            assert (network.heads[0].weight - before).abs().max() < 0.0101
    with optimiser.averaged():
        torch.testing.assert_close(network.norm.running_mean, sum(means) / 2)
    assert torch.equal(network.norm.running_mean, means[1])


@pytest.mark.parametrize("name", ["nets/net.py:make", "nets.net:make", "top.py:make"])
def test_saved_code_is_the_same_code_after_a_move_and_an_edited_copy_stays(tmp_path, name):
    (source := tmp_path / "source/nets").mkdir(parents=True)
    (source / "__init__.py").write_text("W = 7")
    (source / "net.py").write_text("def make():\n    from nets import W\n    return W")
    (source.parent / "top.py").write_text("from nets.net import make")
    first = UserFunction.read(name, [source.parent])
    assert name != "nets.net:make" or UserFunction.read(first.location).digest == first.digest
    saved = first.save(tmp_path / "study")
    shutil.rmtree(source.parent)
    moved = (tmp_path / "study").rename(tmp_path / "moved")
    again = UserFunction.read(saved, [moved])
    assert (str(again), again.digest, again.load()()) == (str(first), first.digest, 7)
    (edited := next(moved.rglob("__init__.py"))).write_text("W = 8")
    assert UserFunction.read(first.save(moved), [moved]).digest == first.digest
    assert edited.read_text() == "W = 8"


def test_the_defaults_follow_the_modality_and_not_the_preset():
    blur = {"operator.factory": f"{Path(__file__).parents[1]}/examples/blur.py:blur"}
    assert resolve("demo-cbct", {"modality": "mri"}) == resolve("demo-mri", {})
    assert resolve("demo-cbct", blur) == resolve("demo-mri", blur)
    assert resolve("demo-cbct", blur).tv.iterations == 150


def test_only_the_converged_start_gets_the_short_data_step():
    steps = [resolve("demo-cbct", {"start": start}).step for start in ("tv", "fdk")]
    assert steps == [0.6, 1.9] and resolve("demo-cbct", {"step_size": 1}).step == 1


@pytest.mark.parametrize("preset", ["demo-cbct", "demo-mri", "paper-cbct"])
def test_no_setting_changes_another(preset):
    usual = resolve(preset, {}).flat()
    for given in ({"least_squares.iterations": 7}, {"start": "adjoint"}, {"optimiser": "adam"}):
        assert resolve(preset, given).flat() == usual | given


def test_a_constant_of_the_recipe_is_refused_by_name():
    with pytest.raises(uk.UnrollkitError, match="fixes inr.hidden=32. Leave"):
        resolve("demo-cbct", {"inr": {"hidden": 8}})


def test_what_a_model_file_changes_is_said():
    run = resolve("demo-cbct", {"network.weights": "shipped"})
    (said,) = remarks("demo-cbct", ["network.weights"], [run])
    assert "lr=0.0005" in said and f"unroll_depth={run.unroll_depth}" in said


def test_a_demo_preset_trains_by_its_name(tmp_path):
    data = {"phantoms": 3, "generated": 2, "shape": "8x32x32", "detector": "12x48", "views": 8}
    run = uk.train("demo-cbct", out=tmp_path, data=data, steps=6)
    assert run.psnr > run.metrics["start_psnr"] - 0.5 and run.psnr != run.metrics["start_psnr"]
    assert uk.load(run.model_path).settings["start"] == "tv"
