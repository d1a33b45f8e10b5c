"""The search's rules on made-up scores, and one real search through Tune."""

from dataclasses import replace

import pytest

from tests.study.running import DATA, fresh_copy, manifest, mlflow_runs, results, run
from unrollkit.files import code_version
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.study.search import Search
from unrollkit.training.record import Progress, Record

SMALL = """{method: [unrolled, postprocess], unroll_depth: {low: 1, high: 3},
            patch: [8x8x8, 16x16]}"""
WIDE = "{unroll_depth: [1, 2, 3, 4], lr: {low: 1e-4, high: 1e-2, log: true}}"


def start(folder, space, **flags):
    folder.mkdir(exist_ok=True)
    path = folder / "search.yaml"
    path.write_text(f"preset: smoke-cbct\nreferences: []\nsearch: {{trials: 4, space: {space}}}")
    return Search(*plan_study(StudyRequest(str(path), out=str(folder), **flags)))


def finish(trial, val_psnr, psnr=0.0, **fields):
    memory = 1000 * trial.settings.unroll_depth
    record = replace(
        Record.unfinished(trial.id, trial.settings, trial.catalog, "done"),
        val_psnr=val_psnr,
        psnr=psnr,
        versions={"code": code_version()},
        peak_memory_bytes=memory,
        forecast_memory_bytes=memory,
        **fields,
    )
    record.save(trial.folder)
    trial.end(record)


def drive(search, test_sign=1):
    """Run the search to its end, and return the ids of the trials that it had trained."""
    trained = []
    while search.study.having("waiting") or search.propose():
        trial = search.study.ready()[0]
        score = trial.settings.unroll_depth + 100 * trial.settings.lr
        finish(trial, score, psnr=test_sign * score)
        trained.append(trial.id)
    search.study.save()
    return trained


def test_a_small_space_is_covered_once_and_then_ends(tmp_path):
    search = start(tmp_path, SMALL, trials=20)
    trained = drive(search)
    # Depth does not apply to post-processing: 2 patches x (3 depths + 1).
    assert len(trained) == len(set(trained)) == 8
    assert search.exhausted


def test_resumes_and_extends_without_training_a_cell_twice(tmp_path):
    first = start(tmp_path, WIDE)
    assert first.propose() and first.propose()
    done, interrupted = first.proposed
    finish(done, 1.0)
    first.study.save()

    resumed = drive(start(tmp_path, WIDE))
    assert len(resumed) == 3 and resumed[0] == interrupted.id
    assert drive(start(tmp_path, WIDE)) == []
    extended = start(tmp_path, WIDE, trials=9)
    more = drive(extended)
    assert len(more) == 5 and len({done.id, *resumed, *more}) == 9
    assert sum(trial.values is not None for trial in extended.optuna.trials) >= 8


def test_test_scores_do_not_steer_it(tmp_path):
    one, other = (drive(start(tmp_path / str(s), WIDE, trials=12), test_sign=s) for s in (1, -1))
    assert one == other


def test_cells_over_the_budget_do_not_count_and_cannot_go_on_for_ever(tmp_path):
    search = start(tmp_path, WIDE, budget="1kB")
    while search.propose():
        search.study.ready()[0].forecast = 5000
        search.study.ready()[0].give_up("skipped", "over the budget")
    assert len(search.proposed) == 20


@pytest.mark.parametrize(
    ("score", "forecast", "pruned"), [(19, 9000, True), (21, 9000, False), (19, 500, False)]
)
def test_median_rule_spares_what_leads_or_needs_less_memory(tmp_path, score, forecast, pruned):
    search = start(tmp_path, WIDE, early_stopping=True)
    for peer_score in (18, 20, 25):
        search.propose()
        finish(
            search.study.ready()[0],
            30,
            curve=[{"step": 5, "val_psnr": peer_score}],
        )
    search.propose()
    trial = search.study.ready()[0]
    assert trial.settings.validate_every == 5
    trial.forecast = forecast
    trial.progress = Progress("train", 6, 20, [{"step": 5, "val_psnr": score}])
    assert bool(search.reason_to_prune(trial)) == pruned


@pytest.mark.slow
def test_real_search_prunes_and_contains_a_failure(finished, tmp_path):
    out = fresh_copy(finished.out, tmp_path)
    (tmp_path / "search.yaml").write_text(
        "preset: smoke-cbct\nreferences: []\n"
        "set: {steps: 2000, precision: fp32, unroll_depth: 1, patch: 16x16, validate_every: 10, "
        f"{DATA}}}\n"
        "search: {trials: 2, space: {lr: [2e-3, 3e-3]}}"
    )
    # Two made-up trials that no real one can match, for the median rule to compare with.
    request = StudyRequest(str(tmp_path / "search.yaml"), out=str(out))
    peers = Search(*plan_study(request))
    while peers.propose():
        curve = [{"step": step, "loss": 0.0, "val_psnr": 99.0} for step in range(10, 2000, 10)]
        finish(peers.study.ready()[0], 99.0, curve=curve, memory_kind="cpu_tensors")
    peers.study.save()

    words = ["study", "search.yaml", "--set", "lr=[2e-3,3e-3,1e-3,1e30]", "--trials", "4"]
    output = run(tmp_path, *words, "--early-stopping", "--budget", "1GB", exit_code=1)
    rows = results(out / "search")
    trials = {
        entry["point"]["lr"]: entry["trial_id"] for entry in manifest(out / "search")["trials"]
    }
    status = {lr: rows[trial_id]["status"] for lr, trial_id in trials.items()}
    assert status == {2e-3: "done", 3e-3: "done", 1e-3: "pruned", 1e30: "failed"}
    assert "The loss is" in output and "Stopped early" in output
    assert rows[trials[1e-3]]["psnr"] == ""
    assert (out / "trials" / trials[1e-3] / "checkpoint.pt").exists()
    _, _, children = mlflow_runs(out)
    ends = sorted(child.info.status for child in children)
    assert ends == ["FAILED", "FINISHED", "FINISHED", "KILLED"]

    again = run(tmp_path, *words, "--early-stopping", "--dry-run")
    assert "pruned" in again and "to run again (failed)" in again
