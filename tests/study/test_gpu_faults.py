"""Who is blamed for a failure, in made-up studies whose truth is known."""

import random
from collections import Counter

import pytest

from unrollkit.study.ray import faults
from unrollkit.study.ray.faults import GpuFaults


def play(gpus, bad_gpus, trials, bad_trials, seed):
    """Good trials take longer than failures, as they do.

    Returns the failed trials, the attempts of each, and the GPUs that were ever set aside.
    """
    rng, judge = random.Random(seed), GpuFaults(lambda: {"node": gpus})
    queue, running, now = list(range(trials)), {}, 0.0
    failed, attempts, rested = set(), Counter(), set()
    while queue or running:
        rested |= judge.set_aside()
        free = {("node", str(n)) for n in range(gpus)} - running.keys() - judge.set_aside()
        for gpu in sorted(free):
            if allowed := [trial for trial in queue if judge.allows(gpu, trial)]:
                trial = min(allowed, key=lambda t, gpu=gpu: t in judge.last_failed_on(gpu))
                queue.remove(trial)
                fails = int(gpu[1]) in bad_gpus or trial in bad_trials
                running[gpu] = now + rng.uniform(1, 2) * (1 if fails else 100), trial, fails
        gpu = min(running, key=running.get)
        now, trial, fails = running.pop(gpu)
        attempts[trial] += 1
        if not fails:
            judge.finished(gpu)
        elif judge.retry(gpu, trial):
            queue.append(trial)
        else:
            failed.add(trial)
    return failed, attempts, rested


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    ("gpus", "bad_gpus", "trials", "bad_trials"),
    [
        (2, {0}, 12, set()),
        (2, {0}, 1, set()),
        (8, {0, 1, 2, 3}, 20, set()),
        (4, set(), 12, {0, 1, 2, 3, 4}),
        (4, {3}, 12, {2, 7}),
        (3, set(), 6, set(range(6))),
        (1, set(), 4, {1}),
    ],
)
def test_exactly_the_bad_trials_fail(gpus, bad_gpus, trials, bad_trials, seed):
    failed, attempts, _ = play(gpus, bad_gpus, trials, bad_trials, seed)
    assert failed == bad_trials and max(attempts.values()) <= 4


@pytest.mark.parametrize("trials", [1, 8, 20])
def test_one_trial_that_kills_its_workers_sets_no_gpu_aside(trials):
    failed, attempts, rested = play(8, set(), trials, {0}, seed=0)
    assert (failed, attempts[0], attempts.total(), rested) == ({0}, 4, trials + 3, set())


def test_a_gpu_comes_back_after_a_rest_or_when_no_other_is_left(monkeypatch):
    nodes, gpu = {"a": 1, "b": 1}, ("a", "0")
    judge = GpuFaults(lambda: nodes)
    assert judge.retry(gpu, 1) and not judge.set_aside()
    assert judge.retry(gpu, 2) and judge.set_aside() == {gpu}
    with monkeypatch.context() as later:
        later.setattr(faults, "REST_SECONDS", 0)
        assert not judge.set_aside()
    del nodes["b"]
    assert not judge.set_aside()
