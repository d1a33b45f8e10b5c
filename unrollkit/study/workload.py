"""What a study has left to prepare and to run, and which of it cannot run on these machines."""

from dataclasses import dataclass, field
from itertools import chain

from unrollkit.data.catalog import Catalog
from unrollkit.data.marks import SIDES
from unrollkit.data.prepare import Job, preparation
from unrollkit.errors import Unavailable, UnrollkitError
from unrollkit.settings.run import Settings
from unrollkit.study.axes import extremes
from unrollkit.study.plan import SearchPlan
from unrollkit.study.state import Study
from unrollkit.study.trials import Trial
from unrollkit.training.preflight import check_disk, check_installed, check_memory


@dataclass(eq=False)
class Group:
    """Trials that differ in their seed alone. With none, it stands for a corner of a search."""

    settings: Settings
    catalog: Catalog
    #: Whether its trials are done, and only lack their scores on the external set.
    finished: bool
    trials: list[Trial] = field(default_factory=list)

    @property
    def data_paths(self) -> list[str]:
        external = [item.source.path for item in self.catalog.external if item.source]
        return [str(path) for path in (self.settings.data.path, *external[:1]) if path]

    def stages(self, study: Study) -> list[list[Job]]:
        sides = ("external",) if self.finished else (*SIDES, "external")
        return preparation(self.settings, self.catalog, study.out / "cache", study.device, sides)


def groups_to_run(study: Study, search: SearchPlan | None = None) -> list[Group]:
    groups: dict[str, Group] = {}

    def group(settings: Settings, finished: bool) -> Group:
        key = repr((settings.identity() | {"seed": 0}, settings.data.path, finished))
        return groups.setdefault(key, Group(settings, study.catalog(settings), finished))

    for trial in study.queued():
        group(trial.settings, trial.ended).trials.append(trial)
    if search and study.unproposed():
        for point in extremes(search.axes):
            group(search.settings(point), False)
    return list(groups.values())


def missing_jobs(study: Study, groups: list[Group]) -> list[Job]:
    jobs = {job.key: job for group in groups for job in chain(*group.stages(study))}
    return [job for job in jobs.values() if not job.done]


def skip_what_is_not_installed(study: Study, groups: list[Group]) -> None:
    """A baseline whose weights cannot be had is skipped. Any other lack stops the study."""
    for group in groups:
        try:
            check_installed(group.settings, study.device)
        except Unavailable as error:
            for trial in group.trials:
                trial.give_up("skipped", str(error))


def skip_what_cannot_fit(study: Study, groups: list[Group], memory: int) -> list[Group]:
    """The groups whose forecast is within `memory`. It is an error if none that trains is."""
    kept: list[Group] = []
    refused: list[tuple[Group, str]] = []
    one_trains = any(trial.settings.trains for trial in study.having("done"))
    for group in sorted(groups, key=lambda group: group.settings.method_impl.cost(group.settings)):
        jobs = chain(*group.stages(study))
        try:
            # Once a group is known to fit, the workers make the slow forecasts of training.
            check_memory(group.settings, None if one_trains else group.catalog, jobs, memory)
        except Unavailable as error:
            refused.append((group, str(error)))
            for trial in group.trials:
                trial.give_up("skipped", str(error))
        else:
            kept.append(group)
            one_trains |= group.settings.trains
    reasons = [why for group, why in refused if group.settings.trains and not one_trains]
    if reasons or (refused and not kept and not study.having("done")):
        raise UnrollkitError(f"{study.name} cannot run here. {(reasons or [refused[0][1]])[0]}")
    check_disk(missing_jobs(study, kept))
    return kept
