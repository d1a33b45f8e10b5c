"""From a search space and flags to trials, without running any."""

import codecs
import re
import subprocess
import sys

import numpy as np
import pytest

from tests.data.layouts import write_calgary
from tests.study.running import free_port
from unrollkit.cli import main
from unrollkit.errors import UnrollkitError
from unrollkit.settings.presets import PRESETS
from unrollkit.study.plan import plan_study
from unrollkit.study.ray.session import _check_reachable
from unrollkit.study.request import StudyRequest
from unrollkit.study.space import shipped_spaces

HEAD = "preset: smoke-cbct\nreferences: []\n"


@pytest.fixture
def plan(tmp_path):
    def planned(text, *overrides, **flags):
        path = tmp_path / "sweep.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        out = str(tmp_path / "runs")
        return plan_study(StudyRequest(str(path), overrides=list(overrides), out=out, **flags))[0]

    return planned


def column(study, *keys):
    rows = [trial.settings.identity() for trial in study.trials.values()]
    return [tuple(row.get(key) for key in keys) if keys[1:] else row.get(keys[0]) for row in rows]


def write_volumes(folder, seed=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index, volume in enumerate(np.random.default_rng(seed).random((3, 16, 16, 16))):
        np.save(folder / f"{index}.npy", volume)


def test_axes_that_do_not_apply_make_no_duplicates(plan):
    study = plan(HEAD + "grid: {method: [unrolled, postprocess, fdk], unroll_depth: [1, 2]}")
    assert column(study, "method", "unroll_depth") == [
        ("unrolled", 1),
        ("unrolled", 2),
        ("postprocess", None),
        ("fdk", None),
    ]


def test_references_take_settings_but_neither_axes_nor_seeds(plan):
    text = "preset: smoke-cbct\nset: {data: {noise: 0.05}}\ngrid: {tv.iterations: [3, 4]}"
    study = plan(text, "data.seed=7", seeds=2)
    assert column(study, "method", "seed", "tv.iterations") == [
        ("unrolled", 0, None),
        ("unrolled", 1, None),
        ("fdk", None, None),
        ("least_squares", None, None),
        ("tv", None, PRESETS["smoke-cbct"]["tv.iterations"]),
    ]
    assert set(column(study, "data.noise", "data.seed")) == {(0.05, 7)}


@pytest.mark.parametrize(
    ("override", "key", "expected", "axes"),
    [
        ("patch=[8x8x8,32x32]", "patch", ["8x8x8", "32x32"], ["patch"]),
        ("patch=8x8x8", "patch", ["8x8x8"], []),
        ("steps=[1,2]", "steps", [1, 2, 1, 2], ["patch", "steps"]),
        ("data.views=[4,6]", "data.views", [[4, 6]] * 2, ["patch"]),
        ("data.views=[[4],[4,6]]", "data.views", [[4], [4, 6]] * 2, ["patch", "data.views"]),
    ],
)
def test_set_replaces_or_adds_an_axis(plan, override, key, expected, axes):
    study = plan(HEAD + "grid: {patch: [8x16x16, 16x16]}", override)
    assert (column(study, key), study.axes) == (expected, axes)


def test_a_list_of_grids_is_united_and_labelled(plan):
    study = plan(HEAD + "grid: [{label: plain, steps: 1}, {label: more, steps: [1, 2]}]")
    assert [(t.label, t.settings.steps) for t in study.trials.values()] == [
        ("plain", 1),
        ("more", 2),
    ]


def test_a_presets_section_merges_set_and_replaces_the_rest(plan):
    text = HEAD + (
        "set: {steps: 3, lr: 0.5}\ngrid: {unroll_depth: [1, 2]}\n"
        "presets: {smoke-mri: {set: {steps: 4}, grid: {patch: [8x8x8]}, references: [rss]}}"
    )
    study = plan(text, preset="smoke-mri")
    assert column(study, "method", "patch", "steps", "lr") == [
        ("unrolled", "8x8x8", 4, 0.5),
        ("rss", None, None, None),
    ]


def test_longest_first_but_a_prerequisite_before_all(plan):
    study = plan(HEAD + "grid: [{method: [pnp, fdk]}, {steps: [50, 500]}]")
    order = []
    while trial := study.next_trial(study.ready(), ()):
        order.append((trial.settings.method, trial.settings.identity().get("steps")))
        trial.status = "running"
    assert [method for method, _ in order] == ["postprocess", "unrolled", "unrolled", "fdk"]
    assert [steps for _, steps in order[1:3]] == [500, 50]
    assert [trial.settings.method for trial in study.having("waiting")] == ["pnp"]


def test_changed_data_is_a_new_trial_and_a_path_is_taken_from_the_file(plan, tmp_path):
    ids = []
    for seed in (0, 0, 1):
        write_volumes(tmp_path / "scans", seed)
        ids += plan(HEAD + "set: {data.path: scans}").trials
    assert ids[0] == ids[1] != ids[2]


def test_references_are_scored_on_each_problem_of_the_grid(plan, tmp_path):
    for seed, name in enumerate("ab"):
        write_volumes(tmp_path / name, seed)
    study = plan("preset: smoke-cbct\nreferences: [tv]\ngrid: {data.path: [a, b], steps: [1, 2]}")
    tv = [t.settings.data.path for t in study.trials.values() if t.settings.method == "tv"]
    assert tv == [str(tmp_path / "a"), str(tmp_path / "b")]


def test_a_study_can_hold_the_voxels_seen_equal(plan):
    study = plan(HEAD + "set: {voxels: 163840}\ngrid: {patch: [16x16, 8x16x16, full]}")
    assert column(study, "steps") == [320, 40, 5]


def test_a_dry_run_counts_the_papers_fits(capsys, tmp_path):
    words = ["study", "patch_size", "--preset", "paper-cbct", "--dry-run", "--out", str(tmp_path)]
    assert main([*words, "--set", "network.weights=null"]) == 0
    calls = re.search(r"about ([\d,]+) evaluations", capsys.readouterr().out)[1]
    # Adam's 3,000 steps of four probes for each of three view counts, and a little besides.
    assert 36_000 < int(calls.replace(",", "")) < 38_000


def test_another_preset_or_data_set_gets_another_folder(plan, tmp_path):
    for parent in "ab":
        write_volumes(tmp_path / parent / "scans")
    folders = [
        plan(HEAD, **flags).folder.name
        for flags in (
            {"preset": "smoke-cbct"},
            {"preset": "smoke-mri"},
            {"data": str(tmp_path / "a" / "scans")},
            {"data": str(tmp_path / "b" / "scans")},
        )
    ]
    assert folders[:2] == ["sweep", "sweep-smoke-mri"] and len(set(folders)) == 4


def test_a_name_stays_one_folder_of_its_own(plan, tmp_path):
    names = ["../up", "/up", "..", "a/b", "a b", "a_b", "Cache", "trials", "mlflow.db", "é" * 200]
    folders = [plan(f"{HEAD}name: '{name}'").folder for name in names]
    assert {folder.resolve().parent for folder in folders} == {tmp_path / "runs"}
    assert len({folder.name for folder in folders}) == len(names)
    assert not {folder.name.lower() for folder in folders} & {"cache", "trials", "mlflow.db"}
    assert max(len(folder.name.encode()) for folder in folders) < 100


def test_a_file_as_windows_saves_it_reads_like_the_clean_one(plan):
    clean = HEAD + "set: {lr: 0.0001}\ngrid: {patch: [8x16x16], approximation: [false, true]}\n"
    typed = HEAD + "set: {lr: 1e-4}\ngrid: {patch: [8×16×16], approximation: [off, on]}\n"
    expected = list(plan(clean).trials)
    assert len(expected) == 2
    for mark, encoding in [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")]:
        assert list(plan(mark + typed.replace("\n", "\r\n").encode(encoding)).trials) == expected


def test_the_saved_command_holds_no_password():
    request = StudyRequest("x", tracking_uri="postgresql://me:secret@localhost/mlflow")
    assert "postgresql://localhost/mlflow" in request.command()


TEN = list(range(1, 11))


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("gird: {}", {}, "unknown key 'gird'. The valid keys are .*grid"),
        ("presets: {demo-mri: {seeds: 2}}", {}, "presets.demo-mri: unknown key 'seeds'"),
        ("presets: {demo: {}}", {}, "Unknown preset 'demo'"),
        ("grid: {pach: [8x8x8]}", {}, "Did you mean patch"),
        ("grid: {patch: []}", {}, "patch is empty"),
        ("grid: 3", {}, "grid: .*dictionary"),
        ("set: {steps: 1, steps: 2}", {}, "line 3 repeats the key steps"),
        ("set: {data.noise: 0, data: {noise: 1}}", {}, "data.noise is given twice"),
        ("format_version: 2", {}, "format_version"),
        ("plot: {kind: pie}", {}, "The kinds are tradeoff"),
        ("plot: {kind: axis, x: depth}", {}, "plot.x is 'depth'"),
        (f"grid: {{steps: {TEN}, lr: {TEN}, batch_size: {TEN}}}", {"seeds": 11}, "11,000 trials"),
        ("grid: {seed: [1, 2]}", {"seeds": 2}, "`seed` is an axis"),
        ("", {"seeds": 0}, "--seeds must be between"),
        ("", {"trials": 3}, "need a `search` section"),
        ("", {"address": "ray://localhost:10001"}, "HOST:PORT"),
        ("search: {trials: 2, space: {lr: {low: 1, high: 0.1}}}", {}, "must be below"),
        ("search: {trials: 2, space: {patch: [8x8x8, 99x99]}}", {}, "larger than"),
        ("search: {trials: 2, space: {steps: {low: 1, high: 2.5}}}", {}, "steps cannot be 2.5"),
        ("search: {trials: 2, budget: 24, space: {steps: [1]}}", {}, "not a size"),
        ("grid: {steps: 1}\nsearch: {trials: 2, space: {steps: [1]}}", {}, "both"),
    ],
)
def test_a_faulty_space_is_refused_with_its_cause(plan, text, flags, message):
    with pytest.raises(UnrollkitError, match=message):
        plan(HEAD + text, **flags)


def test_an_address_where_nothing_listens_is_refused():
    with pytest.raises(UnrollkitError, match="No Ray cluster answers"):
        _check_reachable(f"127.0.0.1:{free_port()}")


BAD_INPUT = {
    "--set stpes=3": "Did you mean steps",
    "--set patch=8x64x64": "Valid choices: up to",
    "--data nowhere": "nowhere",
    "--data scans": "1.npy",
}
REFUSALS = f"""
import sys
from unrollkit.cli import main
for flags in {list(BAD_INPUT)}:
    assert main(["study", "patch_size", "--preset", "smoke-cbct", *flags.split()]) == 2
print(*sys.modules)
"""


def test_bad_input_stops_before_the_heavy_imports(tmp_path):
    write_volumes(tmp_path / "scans")
    (tmp_path / "scans" / "1.npy").write_bytes(b"not an array")
    command = [sys.executable, "-c", REFUSALS]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    for message, said in zip(BAD_INPUT.values(), ended.stderr.splitlines(), strict=True):
        assert message in said
    imported = set(ended.stdout.split())
    assert "pydantic" in imported and not imported & {"ray", "torch", "mlflow", "optuna"}


@pytest.mark.parametrize("preset", PRESETS)
def test_every_shipped_space_plans_under_every_preset(preset, tmp_path):
    assert "patch_size" in shipped_spaces()
    for name in shipped_spaces():
        study, search = plan_study(StudyRequest(name, preset=preset, out=str(tmp_path)))
        assert search or len(study.trials) > 1


def test_a_setting_of_the_simulation_cannot_be_swept_on_measured_scans(plan, tmp_path):
    write_calgary(tmp_path / "heads", 3)
    write_volumes(tmp_path / "volumes")
    sweep = "preset: smoke-mri\nreferences: []\ngrid: {data.noise: [0.1, 0.2]}"
    assert len(plan(sweep, data=str(tmp_path / "volumes")).trials) == 2
    with pytest.raises(UnrollkitError, match="data.noise shapes simulated scans"):
        plan(sweep, data=str(tmp_path / "heads"))
