"""What surrounds the jobs of a run, whether `tred-stages run` or plain Snakemake starts them."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from tred_stages.files.locks import BusyError, locked, owning
from tred_stages.files.writing import intended_name, write_text
from tred_stages.results.pixels.far_field import noticed
from tred_stages.results.summary import read_summary, write_summary
from tred_stages.store.cache import cache_lock, remove_store
from tred_stages.store.references import referred_stores, register, store_label
from tred_stages.workflow import state
from tred_stages.workflow.plan.frozen import freeze, set_receipts
from tred_stages.workflow.plan.placement import Machine, Placement, place
from tred_stages.workflow.plan.planner import Plan, Result, makes_store
from tred_stages.workflow.plan.reasons import record_recipes
from tred_stages.workflow.plan.scan import Row, scan_row, table_text
from tred_stages.workflow.run.watch import relaying
from tred_stages.workflow.state import reports


@contextmanager
def running(plan: Plan, machine: Machine | None = None) -> Iterator[list[str]]:
    """Hold the output folder, with `plan` frozen in it. Gives the jobs that are to run."""
    folder, cache = plan.settings.output_dir, plan.settings.cache_dir
    machine = machine or Machine()
    with owning(folder / state.LOCK, f"{folder}: another run is using this folder"):
        _take_over(plan)
        with locked(cache_lock(cache), shared=True):
            register(cache, folder)
            pending = _publish(plan, machine, None)
            if machine.looks:
                yield pending
                return
            try:
                with relaying(folder / state.COMPILING):
                    yield pending
            except BaseException:
                stop_jobs(plan)
                with suppress(OSError):  # The first error is the one to show.
                    _finish(plan)
                raise
            _finish(plan)
        # This run wrote none of these. While another uses the cache, they may be that one's.
        if any(plan.jobs[name].output.exists() for name in plan.in_memory):
            with suppress(BusyError), locked(cache_lock(cache), refusal="in use"):
                _remove_unwanted(plan, plan.in_memory)


def extend(plan: Plan, more: Plan, machine: Machine) -> list[str]:
    """Add the jobs of further inputs to a plan that is `running`. Returns those that are to run."""
    pending = _publish(more, machine, {name for name in more.jobs if name not in plan.jobs})
    plan.include(more)
    return pending


def rehearse(plan: Plan, machine: Machine, scratch: Path) -> set[str]:
    """Freeze a plan that will not run in the folder `scratch`. Returns the jobs that are done."""
    waiting = freeze(plan, plan.pending(), place(plan, machine, ()), scratch)
    return plan.jobs.keys() - waiting


def stop_jobs(plan: Plan) -> None:
    """Make the jobs of the folder's run end, wherever they are: they watch their plan."""
    (plan.settings.output_dir / state.PLAN).unlink(missing_ok=True)


def scan_rows(plan: Plan) -> list[Row]:
    """The table of a scan or of variations, once all its points have their results."""
    results = list(plan.collected()) if plan.settings.has_points else []
    if len(results) < len(plan.results) or plan.outlines.keys() < set(plan.settings.inputs):
        return []
    places = {path: place for place, path in enumerate(plan.settings.inputs)}
    results.sort(key=lambda result: places.get(result.source, 0))  # and not as the inputs arrived
    return [scan_row(plan.points[result.point], result.folder) for result in results]


def _publish(plan: Plan, machine: Machine, among: set[str] | None) -> list[str]:
    """Freeze a plan, and set the receipts of all jobs, or of those `among`."""
    folder = plan.settings.output_dir
    plan.digests.save()
    plan.surveys.save()
    pending = plan.pending()
    placement = place(plan, machine, pending) if pending else Placement({})
    if pending and plan.settings.has_points and not machine.looks:
        (folder / state.SCAN_TABLE).unlink(missing_ok=True)
    if not machine.looks:
        refresh_summaries(plan)  # A report may be all that runs, and it reads the summary.
    # A store that is there already may serve other results. The end of the run sees to that.
    passing = plan.jobs.keys() - plan.in_memory - set(plan.targets)
    unwanted = {name for name in passing if not plan.jobs[name].output.exists()}
    waiting = freeze(plan, pending, placement, folder, unwanted)
    set_receipts(folder, plan.jobs.keys() - waiting, among)
    return pending


def _take_over(plan: Plan) -> None:
    """Clear away what a killed run has left: its jobs and its unfinished files."""
    folder = plan.settings.output_dir
    stop_jobs(plan)
    with locked(folder / state.WRITERS_LOCK):
        for parent in (folder / state.STATE, *(result.folder for result in plan.results)):
            for path in parent.glob(".*.part"):
                if intended_name(path):
                    path.unlink(missing_ok=True)
    for stale in (state.REPORTS, state.LATER_PLANS):
        shutil.rmtree(folder / stale, ignore_errors=True)
    stores = {job.output for job in plan.jobs.values() if makes_store(job)}
    # While another run uses the cache, an unfinished store may be one that it is writing.
    with suppress(BusyError), locked(cache_lock(plan.settings.cache_dir), refusal="in use"):
        for parent in {store.parent for store in stores}:
            for path in parent.glob(".*.part"):
                if parent / (intended_name(path) or "") in stores:
                    shutil.rmtree(path, ignore_errors=True)


def _unwanted(plan: Plan, jobs: Iterable[str]) -> set[str]:
    """The `jobs` whose stores are not to be kept, and to which no other results refer."""
    names = set(jobs) - set(plan.targets)
    if not names:
        return set()
    own = {result.folder.resolve() for result in plan.results}
    spared = referred_stores(plan.settings.cache_dir, plan.settings.output_dir, own)
    return {name for name in names if store_label(plan.jobs[name].output) not in spared}


def _remove_unwanted(plan: Plan, jobs: Iterable[str]) -> None:
    """Remove the unwanted stores of `jobs`, unless a job that is yet to run needs them."""
    if unwanted := _unwanted(plan, (name for name in jobs if plan.jobs[name].output.exists())):
        pending = replace(plan, forced=frozenset()).pending()
        needed = {name for waiting in pending for name in plan.needs[waiting]}
        for name in unwanted - needed:
            remove_store(plan.jobs[name].output)


def _finish(plan: Plan) -> None:
    folder = plan.settings.output_dir
    for text in reports(folder, "note").values():
        for line in text.splitlines():
            print(f"note: {line.partition('; it is set aside')[0]}; it was set aside and rebuilt")
    for result in plan.collected():
        _refresh_summary(result)
        record_recipes(plan, result)
    _remove_unwanted(plan, plan.jobs.keys() - plan.in_memory)
    if rows := scan_rows(plan):
        write_text(folder / state.SCAN_TABLE, table_text(rows))
    elif plan.settings.has_points:
        (folder / state.SCAN_TABLE).unlink(missing_ok=True)


def refresh_summaries(plan: Plan) -> None:
    """Bring what reruns nothing, such as paths, up to date in the summaries of finished results."""
    for result in plan.collected():
        _refresh_summary(result)


def _refresh_summary(result: Result) -> None:
    summary = read_summary(result.folder)
    # The device that is asked for now has had no part in these results.
    settings = result.facts["settings"] | {"device": summary["settings"]["device"]}
    if (fresh := noticed(summary | result.facts | {"settings": settings})) != summary:
        write_summary(result.folder, fresh)
