"""A plan frozen for Snakemake and its jobs.

It is an SQLite file, so that a job reads its own row however many others there are.
"""

from __future__ import annotations

import json
import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path

from pydantic import BaseModel

from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.files.writing import replacing
from tred_stages.settings import Settings
from tred_stages.store.job import Job
from tred_stages.workflow.plan import Plan, makes_store
from tred_stages.workflow.state import PLAN, RECEIPTS, receipt


class Step(BaseModel):
    """A job, with its place in the run."""

    job: Job
    point: int
    recipe: str  # its digest
    pending: bool
    in_memory: bool
    needs: tuple[str, ...]
    waits_for: tuple[str, ...]  # what Snakemake is told that it needs
    # If its store is not to be kept, the jobs that are yet to read it.
    last_readers: tuple[str, ...] | None


def freeze(plan: Plan, pending: Sequence[str], unwanted: Collection[str], folder: Path) -> None:
    """Write the plan into `folder`, with a receipt for exactly the jobs that are not `pending`."""
    pending = [name for name in pending if name not in plan.in_memory]
    waiting = set(pending)
    readers = defaultdict(list)
    for name in pending:
        for needed in plan.reads(name):
            readers[needed].append(name)
    ends = [name for name, job in plan.jobs.items() if not makes_store(job)]
    ends += [name for name in pending if makes_store(plan.jobs[name]) and name not in readers]
    rows = {f"point {n}": point.settings.model_dump_json() for n, point in enumerate(plan.points)}
    rows["settings"] = plan.settings.model_copy(update={"scan": {}}).model_dump_json()
    rows["targets"] = json.dumps(ends)
    rows["widths"] = json.dumps(Counter(plan.jobs[name].stage for name in pending))
    for name, job in plan.jobs.items():
        rows[name] = Step(
            job=job,
            point=plan.serves[name].point,
            recipe=value_digest(plan.recipes[name]),
            pending=name in waiting,
            in_memory=name in plan.in_memory,
            needs=plan.needs[name],
            # Snakemake would repeat a finished job whose input is made again.
            waits_for=tuple(n for n in plan.reads(name) if name in waiting or n not in waiting),
            last_readers=tuple(readers[name]) if name in unwanted else None,
        ).model_dump_json()
    _set_receipts(folder, plan.jobs.keys() - waiting)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("create table plan (name text primary key, value text)")
        database.executemany("insert into plan values (?, ?)", rows.items())
        database.commit()
        with replacing(folder / PLAN) as temporary:
            temporary.write_bytes(database.serialize())


def receipts(folder: Path) -> set[str]:
    """The jobs that have a receipt."""
    stages = (folder / RECEIPTS).glob("*")
    return {f"{stage.name}/{name}" for stage in stages for name in os.listdir(stage)}


def _set_receipts(folder: Path, names: set[str]) -> None:
    present = receipts(folder)
    for name in present - names:
        (folder / receipt(name)).unlink(missing_ok=True)
    for name in names - present:
        (folder / receipt(name)).parent.mkdir(parents=True, exist_ok=True)
        (folder / receipt(name)).touch()


class FrozenPlan:
    """The plan of the run in `folder`, which is Snakemake's working directory."""

    def __init__(self, folder: Path, whole: bool = False) -> None:
        """Without `whole`, leave out what grows with the run: the inputs and the targets."""
        self.folder = folder.absolute()
        try:
            self._identity = self._current_identity()
        except FileNotFoundError:
            raise InputError(f"{self.folder}: no run is under way in this folder") from None
        # An immutable file needs no locks, which network file systems handle badly.
        address = f"{(self.folder / PLAN).as_uri()}?immutable=1"
        self._database = sqlite3.connect(address, uri=True, check_same_thread=False)
        # All points agree on folders, memory and device.
        self.settings = Settings.model_validate_json(self._row("settings" if whole else "point 0"))
        self.targets: list[str] = json.loads(self._row("targets")) if whole else []
        # How many jobs of each stage are to run.
        self.widths: dict[str, int] = json.loads(self._row("widths"))

    def step(self, name: str) -> Step:
        """The job `name`."""
        return Step.model_validate_json(self._row(name))

    def point_settings(self, point: int) -> Settings:
        """The settings of one point, without the inputs."""
        return Settings.model_validate_json(self._row(f"point {point}"))

    def is_current(self) -> bool:
        """False once the run has been stopped, or a later one has taken the folder."""
        try:
            return self._current_identity() == self._identity
        except FileNotFoundError:
            return False

    def _current_identity(self) -> int:
        # No later file can get this number while the database holds the first one open.
        return (self.folder / PLAN).stat().st_ino

    def _row(self, name: str) -> str:
        row = self._database.execute("select value from plan where name = ?", (name,)).fetchone()
        if row is None:
            raise KeyError(name)
        return str(row[0])
