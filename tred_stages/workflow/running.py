"""What surrounds the jobs of a run, whether `tred-stages run` or plain Snakemake starts them."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tred_stages.files.writing import intended_name, write_text
from tred_stages.results.summary import read_summary, write_summary
from tred_stages.store.cache import remove_store
from tred_stages.workflow import state
from tred_stages.workflow.frozen import freeze
from tred_stages.workflow.housekeeping import referred_stores, register, store_label
from tred_stages.workflow.locks import BusyError, cache_lock, locked, owning
from tred_stages.workflow.plan import Plan, Result, makes_store
from tred_stages.workflow.reasons import record_recipes
from tred_stages.workflow.scan import Row, scan_row, table_text
from tred_stages.workflow.state import reports


@contextmanager
def running(plan: Plan) -> Iterator[list[str]]:
    """Hold the output folder, with `plan` frozen in it. Gives the jobs that are to run."""
    folder, cache = plan.settings.output_dir, plan.settings.cache_dir
    with owning(folder / state.LOCK, f"{folder}: another run is using this folder"):
        _take_over(plan)
        with locked(cache_lock(cache), shared=True):
            register(cache, folder)
            plan.digests.save()
            plan.surveys.save()
            pending, unwanted = plan.pending(), _unwanted(plan)
            if pending and plan.settings.scan:
                (folder / state.SCAN_TABLE).unlink(missing_ok=True)
            for result in plan.collected():  # A report may be all that runs, and it reads this.
                _refresh_summary(result)
            freeze(plan, pending, unwanted, folder)
            try:
                yield pending
            except BaseException:
                stop_jobs(plan)
                with suppress(OSError):  # The first error is the one to show.
                    _finish(plan, unwanted)
                raise
            _finish(plan, unwanted)


def stop_jobs(plan: Plan) -> None:
    """Make the jobs of the folder's run end, wherever they are: they watch their plan."""
    (plan.settings.output_dir / state.PLAN).unlink(missing_ok=True)


def scan_rows(plan: Plan) -> list[Row]:
    """The table of a scan, once all its points have their results."""
    results = list(plan.collected()) if plan.settings.scan else []
    if len(results) < len(plan.results):
        return []
    return [scan_row(plan.points[result.point], result.folder) for result in results]


def _take_over(plan: Plan) -> None:
    """Clear away what a killed run has left: its jobs, its marks and its unfinished files."""
    folder = plan.settings.output_dir
    stop_jobs(plan)
    with locked(folder / state.WRITERS_LOCK):
        for place in (folder / state.STATE, *(result.folder for result in plan.results)):
            for path in place.glob(".*.part"):
                if intended_name(path):
                    path.unlink(missing_ok=True)
    shutil.rmtree(folder / state.REPORTS, ignore_errors=True)
    for marks in ("locks", "incomplete"):
        for path in (folder / ".snakemake" / marks).glob("*"):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    stores = {job.output for job in plan.jobs.values() if makes_store(job)}
    # While another run uses the cache, an unfinished store may be one that it is writing.
    with suppress(BusyError), locked(cache_lock(plan.settings.cache_dir), refusal="in use"):
        for place in {store.parent for store in stores}:
            for path in place.glob(".*.part"):
                if place / (intended_name(path) or "") in stores:
                    shutil.rmtree(path, ignore_errors=True)


def _unwanted(plan: Plan) -> set[str]:
    """The jobs whose stores are not to be kept, and to which no other results refer."""
    names = plan.jobs.keys() - set(plan.targets)
    if not names:
        return set()
    own = {result.folder.resolve() for result in plan.results}
    spared = referred_stores(plan.settings.cache_dir, plan.settings.output_dir, own)
    return {name for name in names if store_label(plan.jobs[name].output) not in spared}


def _finish(plan: Plan, unwanted: set[str]) -> None:
    folder = plan.settings.output_dir
    for text in reports(folder, "note").values():
        for line in text.splitlines():
            print(f"note: {line.partition('; it is set aside')[0]}; it was set aside and rebuilt")
    for result in plan.collected():
        _refresh_summary(result)
        record_recipes(plan, result)
    if unwanted:
        needed = {name for waiting in plan.pending() for name in plan.needs[waiting]}
        for name in unwanted - needed:
            remove_store(plan.jobs[name].output)
    if rows := scan_rows(plan):
        write_text(folder / state.SCAN_TABLE, table_text(rows))


def _refresh_summary(result: Result) -> None:
    summary = read_summary(result.folder)
    if summary | result.facts != summary:
        write_summary(result.folder, summary | result.facts)
