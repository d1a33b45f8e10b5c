"""MLflow's UI for one `--out`. This process serves it, and runs nothing in that folder."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from unrollkit.study.tracking.store import ARTIFACTS, connect, find_experiment, local_uri
from unrollkit.study.tracking.views import save_view, view_address, view_key

#: MLflow forgets a saved view's columns at the next reload, and keeps only those in the browser's
#: storage. So this puts the view there, as its button "Override saved view" does.
_KEEP_VIEW = """<script>
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = "true";
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
function keepView() {
  const [, experiment, key] = location.hash.match(/experiments.(\\d+).*ShareKey=(\\w+)/) || [];
  const view = (%s)[key], store = `ExperimentPage-["${experiment}"]-ReactComponentState`;
  if (view) localStorage[`MLflowLocalStorage-1.1-${store}`] = JSON.stringify(view);
  return view;
}
if (keepView()) history.replaceState(null, "", location.hash.replace(/&?view\\w+Key=\\w+/, ""));
addEventListener("popstate", keepView);
</script>"""


def prepare(out: Path) -> tuple[Any, dict[str, str]]:
    """A uvicorn server, and each study's address in it, the latest first."""
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"  # No study uses its jobs.
    client, pages, views = connect(out, None), {}, {}
    found = [one] if (one := find_experiment(client, out)) else []
    latest = ["attributes.end_time DESC"]
    for study in client.search_runs(found, "tags.study_folder != ''", order_by=latest):
        name, experiment = study.data.tags["study_folder"], study.info.experiment_id
        views[view_key(name)] = view = save_view(client, study)
        pictures = f"#/experiments/{experiment}/runs/{study.info.run_id}/artifacts"
        pages[name] = view_address(experiment, name) if view else pictures

    import uvicorn  # Before MLflow's server, which then guards against other sites' pages.

    warnings.filterwarnings("ignore", module="mlflow")  # They are about its own dependencies.
    from mlflow.server import app, constants, fastapi_app

    os.environ[constants.BACKEND_STORE_URI_ENV_VAR] = local_uri(out)
    os.environ[constants.ARTIFACT_ROOT_ENV_VAR] = (out / ARTIFACTS).as_uri()
    script = _KEEP_VIEW % json.dumps(views).replace("<", "\\u003c")
    page = Path(str(app.static_folder), "index.html").read_text("utf-8")
    app.view_functions["serve"] = lambda: page.replace("<head>", f"<head>{script}")
    return uvicorn.Server(uvicorn.Config(fastapi_app.app, log_level="error", lifespan="off")), pages
