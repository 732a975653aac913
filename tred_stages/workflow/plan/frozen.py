"""A plan frozen for Snakemake and its jobs.

It is an SQLite file, so that a job reads its own row however many others there are. Inputs that
other rules make are planned once they are there, and their rows follow in numbered JSON files.
"""

from __future__ import annotations

import json
import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import closing
from itertools import count
from pathlib import Path

from pydantic import BaseModel

from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.files.writing import replacing, write_text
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
    others = len(set(plan.settings.inputs) - {result.source for result in plan.results})
    rows = {}
    for name, job in plan.jobs.items():
        device = plan.settings.device if name in placement.leads else "cpu"
        rows[name] = Step(
            job=job.model_copy(update={"device": device}),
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
        ).model_dump_json()
        if not makes_store(job):
            rows[f"{job.stage}/{job.output.relative_to(plan.settings.output_dir)}"] = rows[name]
    ends = [name for name, job in plan.jobs.items() if not makes_store(job)]
    ends += [leads[name] for name in hosts if makes_store(plan.jobs[name]) and name not in readers]
    rows["targets"] = json.dumps(ends)
    if (folder / PLAN).exists():
        paths = (folder / LATER_PLANS / str(number) for number in count())
        write_text(next(path for path in paths if not path.exists()), json.dumps(rows))
        return waiting

    rows |= {f"point {n}": point.settings.model_dump_json() for n, point in enumerate(plan.points)}
    rows |= {arrival(path): str(path) for path in plan.settings.inputs}
    rows["settings"] = plan.settings.model_copy(update={"scan": {}}).model_dump_json()
    rows["cards"] = str(placement.cards)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("create table plan (name text primary key, value text)")
        database.executemany("insert into plan values (?, ?)", rows.items())
        database.commit()
        with replacing(folder / PLAN) as temporary:
            temporary.write_bytes(database.serialize())
    return waiting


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
        self._later: dict[str, str] = {}
        self._later_targets: list[list[str]] = []
        self.settings = self.point_settings(0)  # All points agree on folders, memory and device.

    def step(self, name: str) -> Step:
        """The job `name`. A job that writes results is also found as `stage/result folder`."""
        return Step.model_validate_json(self.row(name))

    def point_settings(self, point: int) -> Settings:
        """The settings of one point, without the inputs."""
        return Settings.model_validate_json(self.row(f"point {point}"))

    def targets(self) -> list[str]:
        """The jobs that write results, and the pending jobs that none of them waits for."""
        while self._read_later():
            pass
        lists = json.loads(self.row("targets")), *self._later_targets
        return [name for names in lists for name in names]

    def is_current(self) -> bool:
        """False once the run has been stopped, or a later one has taken the folder."""
        try:
            return self._current_identity() == self._identity
        except FileNotFoundError:
            return False

    def row(self, name: str) -> str:
        """The text that the plan holds under `name`."""
        row = self._database.execute("select value from plan where name = ?", (name,)).fetchone()
        while row is None and name not in self._later and self._read_later():
            pass
        return self._later[name] if row is None else str(row[0])

    def _read_later(self) -> bool:
        try:
            path = self.folder / LATER_PLANS / str(len(self._later_targets))
            rows = json.loads(path.read_bytes())
        except FileNotFoundError:
            return False
        self._later_targets.append(json.loads(rows.pop("targets")))
        self._later |= {name: row for name, row in rows.items() if name not in self._later}
        return True

    def _current_identity(self) -> int:
        # No later file can get this number while the database holds the first one open.
        return (self.folder / PLAN).stat().st_ino
