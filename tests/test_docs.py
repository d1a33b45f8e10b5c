"""The manual against the product."""

import re
from pathlib import Path

import pytest
import store_results
import update_docs

import unrollkit
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.study.run import execute

ROOT = Path(__file__).parents[1]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def executed(page):
    names = {}
    for snippet in snippets(page, "python"):
        exec(snippet, names)
    return names


def test_the_operator_pages_run():
    names = executed("cone_beam.md")
    assert names["x0"][0, 0, 20:44, 24:40, 24:40].mean() == pytest.approx(0.04, rel=0.05)
    names = executed("approximation.md")
    assert (names["approximate"] - names["exact"]).norm() < 0.01 * names["exact"].norm()
    assert executed("noncartesian.md")["y"].shape == (1, 2, 4, 5000)


def test_the_search_spaces_of_the_studies_page_plan_as_it_says(tmp_path):
    plans = []
    for snippet in snippets("studies.md", "yaml"):
        (tmp_path / "sweep.yaml").write_text(snippet)
        plans.append(plan_study(StudyRequest(str(tmp_path / "sweep.yaml"), dry_run=True)))
    assert [len(study.trials) for study, _ in plans[:2]] == [6 + 3, 3 + 3]
    assert plans[2][1].trials == 24


def test_the_python_page_runs_and_deblurring_learns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = executed("python.md")
    uk, blur, block = names["uk"], names["blur"], names["block"]
    assert (names["x"] - block).norm() < 0.3 * block.norm()
    assert (names["patch"] - names["box"].crop(block)).norm() < 0.3 * block.norm()
    assert names["deblurring"].metrics["fit_error_volume"] < 0.01
    assert (
        names["deblurring"].psnr > uk.train("smoke-cbct", physics=blur, method="least_squares").psnr
    )
    sharpened = uk.load(names["deblurring"].model_path).reconstruct(blur.A(block), blur)
    assert (sharpened - block).norm() < 0.7 * (blur.A(block) - block).norm()
    volumes = [block[0].roll(shift, 3) for shift in range(3)]
    own = uk.train("smoke-cbct", physics=blur, volumes=volumes, steps=3)
    assert sorted(sum(own.split.values(), [])) == ["volume00", "volume01", "volume02"]


def test_the_page_on_own_parts_plans_and_rehearses(tmp_path):
    (tmp_path / "parts.py").write_text(*snippets("own_parts.md", "python"))
    (tmp_path / "space.yaml").write_text(*snippets("own_parts.md", "yaml"))
    study, status = execute(StudyRequest(str(tmp_path / "space.yaml"), dry_run=True))
    assert (len(study.trials), status) == (3 + 2, 0)


@pytest.mark.parametrize("page", update_docs.PAGES, ids=lambda page: page.name)
def test_tables_are_those_of_the_stored_results_and_the_settings(page):
    assert update_docs.filled(page.read_text()) == page.read_text(), "Run `make tables`."


def test_the_api_page_has_every_public_name():
    shown = re.findall(r"^::: unrollkit\.(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(shown) == sorted(unrollkit.__all__)


def test_a_stored_table_names_its_command_and_warns_of_other_code_or_settings(monkeypatch):
    results = store_results.read(ROOT / "results/patch_size.csv")
    trials = results.trials
    monkeypatch.setattr(update_docs, "_trial_ids", lambda _: set(trials.trial_id))
    trials["versions"] = [{"code": "one"}] * len(trials)
    assert "`unrollkit study patch_size" in update_docs.source(results)
    assert "**" not in update_docs.source(results)
    trials["versions"] = [{"code": str(index % 2)} for index in range(len(trials))]
    assert "come from 2 versions" in update_docs.source(results)
    monkeypatch.setattr(update_docs, "_trial_ids", lambda _: set(trials.trial_id[1:]))
    assert "other settings today" in update_docs.source(results)
