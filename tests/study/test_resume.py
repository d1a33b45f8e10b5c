"""One study lives through every kind of interruption, and ends as if it had had none."""

import signal

import pytest
from safetensors.numpy import load_file

from tests.study.running import (
    ONE_CORE,
    Driver,
    alive,
    assert_mlflow_matches,
    fresh_copy,
    manifest,
    mlflow_runs,
    record,
    results,
    run,
    slow_checkpoints,
    training,
    wait_for,
)
from unrollkit.study.signals import stop_on_signals


@pytest.mark.slow
def test_killed_driver_truncated_checkpoint_killed_worker_and_sigterm(finished, tmp_path):
    out = fresh_copy(finished.out, tmp_path)
    study, words = out / "pair", ("study", "pair.yaml")

    with slow_checkpoints() as env, Driver(tmp_path, *words, env=env) as driver:
        victim = driver.until(lambda: training(study))[0]
        family = driver.family()
        driver.process.kill()
    pids = {entry["worker"]["pid"] for entry in manifest(study)["trials"] if "worker" in entry}
    workers = [process for process in family if process.pid in pids]
    assert workers
    wait_for(lambda: not any(map(alive, workers)), seconds=60)
    # Ray's own helpers write no results, and can take over a minute to end.
    wait_for(lambda: not any(map(alive, family)))
    folder = out / "trials" / victim["trial_id"]
    assert not (folder / "result.json").exists()
    last = folder / "checkpoint.pt"
    whole = (last if last.exists() else folder / "checkpoint.previous.pt").read_bytes()
    last.write_bytes(whole[: len(whole) // 2])

    def new_worker(known):
        entries = [entry for entry in training(study) if entry["trial_id"] == victim["trial_id"]]
        return entries and entries[0]["worker"]["pid"] not in known and entries[0]["worker"]["pid"]

    with slow_checkpoints() as env, Driver(tmp_path, *words, env=env) as driver:
        first = victim["worker"]["pid"]
        second = driver.until(
            lambda: (folder / "checkpoint.damaged").exists() and new_worker([first])
        )
        next(process for process in driver.family() if process.pid == second).kill()
        driver.until(lambda: new_worker([first, second]))
        driver.process.terminate()
        output = driver.finish(128 + signal.SIGTERM)
    assert "died. The trial is retried" in output and "cd runs/pair && unrollkit study" in output
    assert results(study)[victim["trial_id"]]["status"] == "unfinished"
    _, parents, children = mlflow_runs(out)
    assert "RUNNING" not in [run.info.status for run in parents + children]
    assert "to resume" in run(tmp_path, *words, "--dry-run")

    run(study, *manifest(study)["command"][1:], env=ONE_CORE)
    assert results(study).keys() == results(finished.out / "pair").keys()
    for trial_id in results(study):
        resumed, undisturbed = record(out, trial_id), record(finished.out, trial_id)
        for name in ("status", "psnr", "ssim", "val_psnr", "curve", "peak_memory_bytes"):
            assert resumed[name] == undisturbed[name]
        ours, theirs = (
            load_file(root / "trials" / trial_id / "model.safetensors")
            for root in (out, finished.out)
        )
        assert all((ours[name] == theirs[name]).all() for name in theirs)
    assert_mlflow_matches(study)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_each_signal_asks_for_a_stop_and_a_further_ctrl_c_forces_it(number):
    before = signal.getsignal(number)
    with stop_on_signals() as stop:
        assert not stop
        signal.raise_signal(number)
        assert stop and stop.exit_code == 128 + number
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(number) == before
