"""Equal voxels, names, and what the built-in studies hold equal."""

import pytest

from unrollkit.errors import UnrollkitError
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.study.space import shipped_spaces


def planned(study, preset, *overrides, **flags):
    request = StudyRequest(str(study), preset, overrides=list(overrides), dry_run=True, **flags)
    study, search = plan_study(request)
    return study, [t.settings for t in study.trials.values() if t.settings.trains], search


@pytest.mark.parametrize(
    ("preset", "patches"),
    [("paper-mri", []), ("smoke-cbct", ["patch=[8x8x8,8x24x24,8x32x32]"])],
)
def test_equal_voxels_match_the_largest_patch_by_accumulating(preset, patches) -> None:
    _, trials, _ = planned("patch_size", preset, "method=unrolled", *patches)

    def voxels(s):
        z, y, x = s.box_shape(s.data.shape)
        return s.steps * s.accumulation * s.batch_size * z * y * x

    by_steps = [s for s in trials if not s.voxels]
    by_voxels = [s for s in trials if s.voxels]
    assert len({(s.steps, s.accumulation) for s in by_steps}) == 1 and len(by_voxels) >= 2
    for s in by_voxels:
        assert voxels(s) == pytest.approx(max(map(voxels, by_steps)), rel=0.03)
        assert s.accumulation > 1 and s.batch_size == by_steps[0].batch_size


@pytest.mark.parametrize("override", ["equal=steps", "patch=8x16x16", "voxels=100000"])
def test_the_second_curve_is_left_out_where_it_is_not_wanted(override) -> None:
    assert {s.accumulation for s in planned("patch_size", "smoke-cbct", override)[1]} == {1}
    with pytest.raises(UnrollkitError, match="equal cannot be 'time'"):
        planned("patch_size", "smoke-cbct", "equal=time")


@pytest.mark.parametrize("preset", ["demo-cbct", "demo-mri", "demo-radial"])
def test_built_in_studies_hold_the_passes_equal(preset) -> None:
    for name in shipped_spaces():
        _, trials, search = planned(name, preset)
        trials += [search.settings({})] if search else []
        assert {s.inference.passes for s in trials} in ({1}, {2}), name


def test_names_are_stored_with_values_as_the_settings_have_them(tmp_path) -> None:
    space = tmp_path / "space.yaml"
    space.write_text("names: {lr=1e-3: slow, step_size = 1: short, flips=on: flipped, lr: Rate}")
    study, *_ = planned(space, "smoke-cbct")
    assert list(study.plot["names"]) == ["lr=0.001", "step_size=1.0", "flips=true", "lr"]
