"""A plan frozen for Snakemake and its jobs.

It is an SQLite file, so that a job reads its own row however many others there are. Inputs that
other rules make are planned once they are there, and their rows follow in a small file each.
"""

import errno
import json
import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.files.writing import replacing
from tred_stages.settings import Settings
from tred_stages.store.job import Job
from tred_stages.workflow.plan.placement import Placement
from tred_stages.workflow.plan.planner import Plan, makes_store
from tred_stages.workflow.state import LATER_PLANS, PLAN, RECEIPTS, make_old, receipt


class Step(BaseModel):
    """A job, with its place in the run."""

    job: Job
    point: int
    recipe: str  # the digest of the job's recipe
    pending: bool
    in_memory: bool
    stages: tuple[str, ...]  # the stages that the job runs: any in memory, then its own
    width: int  # how many jobs may run at the same time, this one included
    needs: tuple[str, ...]
    # What Snakemake is told that it needs, by the stage whose store it stands for.
    waits_for: dict[str, list[str]]
    followers: tuple[str, ...]  # further shards that its process takes, to keep its card
    # If its store is not to be kept, the jobs that are yet to read it.
    last_readers: tuple[str, ...] | None


def freeze(
    plan: Plan,
    pending: Sequence[str],
    placement: Placement,
    folder: Path,
    unwanted: Collection[str] = (),
) -> set[str]:
    """Write the plan into `folder`, or add it to that there. Returns what Snakemake is to run."""
    hosts = [name for name in pending if name not in plan.in_memory]
    leads = {name: placement.leads.get(name, name) for name in plan.jobs}
    waiting = {leads[name] for name in hosts}
    readers: dict[str, list[str]] = defaultdict(list)
    followers: dict[str, list[str]] = defaultdict(list)
    for name in hosts:
        for needed in plan.reads(name):
            readers[needed].append(name)
    for name, lead in leads.items():
        followers[lead] += [name] * (name != lead)

    def waits_for(name: str) -> dict[str, list[str]]:
        found: dict[str, dict[str, None]] = defaultdict(dict)
        for needed in (n for member in (name, *followers[name]) for n in plan.needs[member]):
            for read in plan.reads(needed) if needed in plan.in_memory else [needed]:
                found[plan.jobs[needed].stage][leads[read]] = None
        return {stage: list(names) for stage, names in found.items()}

    widths = Counter(plan.jobs[name].stage for name in waiting)
    # The inputs that are planned at other times have jobs too.
    others = max(0, len(plan.settings.inputs) - len(plan.outlines))
    redone = plan.redone()
    rows = {}
    for name, job in plan.jobs.items():
        device = plan.settings.device if name in placement.leads else "cpu"
        step = Step(
            job=job.model_copy(update={"device": device, "forced": name in redone}),
            point=plan.serves[name].point,
            recipe=value_digest(plan.recipes[name]),
            pending=name in waiting,
            in_memory=name in plan.in_memory,
            stages=plan.stages(name),
            width=max(widths.values(), default=1) + others,
            needs=plan.needs[name],
            waits_for=waits_for(name),
            followers=tuple(followers[name]),
            last_readers=tuple(readers[name]) if name in unwanted else None,
        )
        rows[name] = _json(step)
        if not makes_store(job):
            rows[f"{job.stage}/{job.output.relative_to(plan.settings.output_dir)}"] = rows[name]
    ends = [name for name, job in plan.jobs.items() if not makes_store(job)]
    ends += [leads[name] for name in hosts if makes_store(plan.jobs[name]) and name not in readers]
    if (folder / PLAN).exists():
        _add_rows(folder / LATER_PLANS, rows, ends)
        return waiting

    rows["targets"] = json.dumps(ends)
    rows |= {f"point {n}": _json(point.settings) for n, point in enumerate(plan.points)}
    rows |= {arrival(path): json.dumps(str(path)) for path in plan.settings.inputs}
    rows["settings"] = _json(plan.settings.plain())
    rows["cards"] = json.dumps(placement.cards)
    _write_database(folder / PLAN, rows)
    return waiting


def _json(model: BaseModel) -> str:
    # Pydantic's own JSON refuses a file's name that is not UTF-8.
    return json.dumps(model.model_dump(), default=os.fspath)


def _write_database(path: Path, rows: Mapping[str, str]) -> None:
    with replacing(path) as temporary:
        temporary.touch()  # The system says better than SQLite why a file cannot be made.
        try:
            # No one else opens this file yet, so it needs neither locks nor a journal.
            address = f"{temporary.absolute().as_uri()}?nolock=1"
            with closing(sqlite3.connect(address, uri=True)) as database:
                database.execute("pragma journal_mode = off")
                database.execute("create table plan (name text primary key, value text)")
                named = ((value_digest(name), value) for name, value in rows.items())
                database.executemany("insert into plan values (?, ?)", named)
                database.commit()
        except sqlite3.OperationalError as error:
            number = errno.ENOSPC if "full" in str(error) else errno.EIO
            raise OSError(number, os.strerror(number)) from None


def _add_rows(later: Path, rows: Mapping[str, str], targets: Sequence[str]) -> None:
    """Add to a plan. A job that it has already, such as the response's, keeps its first row."""
    later.mkdir(exist_ok=True)
    for name, value in rows.items():
        with suppress(FileExistsError), (later / value_digest(name)).open("x") as file:
            file.write(value)
    with (later / "targets").open("a") as file:
        file.writelines(f"{name}\n" for name in targets)


def arrival(path: Path) -> str:
    """The name of the job that checks an input which another rule has made."""
    return f"survey/{value_digest(str(path))}"


def receipts(folder: Path) -> set[str]:
    """The jobs that have a receipt."""
    stages = (folder / RECEIPTS).glob("*")
    return {f"{stage.name}/{name}" for stage in stages for name in os.listdir(stage)}


def set_receipts(folder: Path, done: set[str], among: set[str] | None = None) -> None:
    """Leave a receipt for exactly the jobs that are `done`. With `among`, touch only those jobs."""
    for name in (receipts(folder) if among is None else among) - done:
        (folder / receipt(name)).unlink(missing_ok=True)
    for name in done if among is None else done & among:
        make_old(folder / receipt(name))


class FrozenPlan:
    """The plan of the run in the output folder `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        try:
            self._identity = self._current_identity()
        except FileNotFoundError:
            raise InputError(f"{self.folder}: no run is under way in this folder") from None
        # An immutable file needs no locks, which network file systems handle badly.
        address = f"{(self.folder / PLAN).as_uri()}?immutable=1"
        self._database = sqlite3.connect(address, uri=True, check_same_thread=False)
        self.settings = self.point_settings(0)  # All points agree on folders, memory and device.

    def step(self, name: str) -> Step:
        """The job `name`. A job that writes results is also found as `stage/result folder`."""
        return Step.model_validate(self.row(name))

    def point_settings(self, point: int) -> Settings:
        """The settings of one point, without the inputs."""
        return Settings.model_validate(self.row(f"point {point}"))

    def targets(self) -> list[str]:
        """The jobs that write results, and the pending jobs that none of them waits for."""
        later = self.folder / LATER_PLANS / "targets"
        return [*self.row("targets"), *(later.read_text().split() if later.exists() else ())]

    def is_current(self) -> bool:
        """False once the run has been stopped, or a later one has taken the folder."""
        try:
            return self._current_identity() == self._identity
        except FileNotFoundError:
            return False

    def row(self, name: str) -> Any:
        """The value that the plan holds under `name`. Raises KeyError if there is none."""
        digest = value_digest(name)
        row = self._database.execute("select value from plan where name = ?", (digest,)).fetchone()
        try:
            return json.loads(row[0] if row else (self.folder / LATER_PLANS / digest).read_bytes())
        except FileNotFoundError:
            raise KeyError(name) from None

    def _current_identity(self) -> int:
        # No later file can get this number while the database holds the first one open.
        return (self.folder / PLAN).stat().st_ino
