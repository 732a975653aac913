"""The names by which Snakemake knows a run's files.

Snakemake never touches a store. A stage's output is a receipt, an empty file named after the job,
and the receipts are set from the cache before the jobs join the DAG. So Snakemake cannot delete a
store that another run is reading.

Results are outputs under their own names, for other rules to take. Where no other rule can exist,
or the names would break a pattern, the run is *private*: Snakemake works inside the output folder,
results have receipts too, and no user's text gets into a pattern or a shell command.
"""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tred_stages.files.digests import value_digest
from tred_stages.files.writing import write_text
from tred_stages.settings.load import load_settings
from tred_stages.store.stages import STAGES
from tred_stages.workflow.plan.planner import Planner
from tred_stages.workflow.state import DUE, log_file, make_old, receipt

# What Snakemake takes for a wildcard or a path variable, or cannot list in a lock: control
# characters, and bytes that are not UTF-8.
UNSPELLABLE = re.compile(r"[{}<>\x00-\x1f\udc80-\udcff]")


class Layout(BaseModel):
    """Paths as Snakemake spells them. Prefixes are empty, or end in a slash."""

    folder: Path  # the output folder
    private: bool = True
    results: str = ""  # the prefix of that folder
    state: str = ""  # that of the receipts, which a dry run may keep elsewhere
    tickets: str = ""  # the prefix of the tickets, which a look during a run keeps elsewhere
    tables: tuple[str, ...] = ()  # hits.h5 or frames.h5, if all points agree
    # Whether the results' names reach a cluster's job as they are. Snakemake splits at commas.
    submittable: bool = True

    @classmethod
    def of(cls, planner: Planner, output: Any) -> Layout:
        """The layout with results under their own names, if Snakemake can spell those.

        `output` is the setting as the user gave it.
        """
        folder, names = planner.settings.output_dir, result_names(planner)
        prefix = os.path.relpath(folder)
        given = os.path.normpath(str(output or prefix))
        if os.path.isabs(given) or (prefix.startswith("..") and prefix != given):
            prefix = str(folder)
        prefix = roundabout(output).get(folder, prefix)
        if any(map(UNSPELLABLE.search, [prefix, *names])):
            return cls(folder=folder)
        prefix = "" if prefix == "." else f"{prefix}/"
        tables = {setup.result_file for setup in planner.setups}
        return cls(
            folder=folder,
            private=False,
            results=prefix,
            state=prefix,
            tickets=prefix,
            tables=tuple(tables) if len(tables) == 1 else (),
            submittable=all(re.fullmatch(r"[\w./=+-]+", name) for name in names),
        )

    def receipt(self, name: str) -> str:
        """The receipt of the job `name`, which may be a pattern."""
        return self.state + receipt(name)

    def log(self, name: str) -> str:
        """The log file of the job `name`, which may be a pattern."""
        return self.results + log_file(name)

    def files(self, stage: str, result: str) -> list[str]:
        """What a stage writes into the folder `result`, which may be a pattern."""
        own = STAGES[stage].written(self.tables)
        return [f"{self.results}{result}/{name}" for name in own]

    def ticket(self, name: str) -> str:
        """The input by which Snakemake learns that the job `name` is due: see `set_ticket`."""
        return f"{self.tickets}{DUE}/{value_digest(name)}"

    def set_ticket(self, name: str, due: bool) -> None:
        """Make a job's ticket new, in time and in content, or older than any output."""
        path = Path(self.ticket(name))
        if due:
            write_text(path, os.urandom(8).hex())
        else:
            make_old(path)


def roundabout(given: Any) -> dict[Path, str]:
    """The paths that a setting spells with `..`, by their files. Snakemake compares only text."""
    paths = [Path(str(each)) for each in (given if isinstance(given, list | tuple) else [given])]
    names = [str(path) for path in paths if ".." in path.parts and path.parts[0] != "~"]
    return dict(zip(load_settings({"inputs": names}).inputs, names, strict=True))


def result_names(planner: Planner) -> dict[str, tuple[Path, int]]:
    """Each result folder's place in the output folder, with its input and its point."""
    return {
        str(folder.relative_to(planner.settings.output_dir)): (path, point)
        for path, places in planner.places.items()
        for point, folder in places
    }


def any_of(names: Iterable[str]) -> str:
    """A wildcard's constraint for these result folders. It stays short for a large scan."""
    places = [name.rpartition("/") for name in names]
    stems = "|".join(map(re.escape, sorted({stem for _, _, stem in places})))
    return f"{'[^/]+=[^/]+/' if any(point for point, _, _ in places) else ''}(?:{stems})"
