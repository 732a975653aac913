"""Why each stage would run: its recipe, against that of the results in the folder."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.files.writing import write_text
from tred_stages.results.summary import read_summary
from tred_stages.settings.schema import flatten
from tred_stages.workflow.plan.planner import Plan, Result, makes_store
from tred_stages.workflow.plan.scan import value_text
from tred_stages.workflow.state import RECIPES

# Parts of a recipe that settings shape indirectly, and what else can have changed them.
_DERIVED = {
    "geometry": "the detector's geometry or the response's grid changed",
    "response grids": "the response's grid changed",
    "response sources": "the response's file or drift field changed",
}
_DIGEST = re.compile(r"[0-9a-f]{20}")


def record_recipes(plan: Plan, result: Result) -> None:
    """Note how a finished result was made."""
    output = plan.settings.output_dir
    if (current := _recipes(plan, result)) != _recorded(output, result.folder):
        write_text(_record_file(output, result.folder), json.dumps(current))


def reasons(plan: Plan, pending: Sequence[str]) -> dict[str, list[str]]:
    """For each stage that has pending jobs, why."""
    waiting, redone = set(pending), plan.redone()
    found: dict[str, dict[str, None]] = {stage: {} for stage in plan.by_stage(pending)}
    new: dict[str, list[Result]] = {stage: [] for stage in found}
    for result in plan.results:
        first = {plan.jobs[name].stage: name for name in result.names if name in waiting}
        if first:
            before = _Before(plan, result)
            for stage, name in first.items():
                if name in redone:
                    found[stage]["forced"] = None
                elif before.summary:
                    found[stage] |= dict.fromkeys(before.reasons(name))
                else:
                    new[stage].append(result)
    return {stage: [*texts, *_no_results(plan, new[stage])] for stage, texts in found.items()}


def _no_results(plan: Plan, results: Sequence[Result]) -> Iterator[str]:
    if results:
        more = f" and {len(results) - 1:,} more" if results[1:] else ""
        yield f"no results yet in {results[0].folder.relative_to(plan.settings.output_dir)}{more}"


class _Before:
    """What is known of the run that last filled a result folder."""

    def __init__(self, plan: Plan, result: Result) -> None:
        self._plan, self._result = plan, result
        self._now = _recipes(plan, result)
        self._then = _recorded(plan.settings.output_dir, result.folder)
        try:
            self.summary = read_summary(result.folder)
        except InputError:
            self.summary = {}

    def reasons(self, name: str) -> list[str]:
        plan, job = self._plan, self._plan.jobs[name]
        if self._then.get("collect", {}).get("key") != self.summary["key"]:
            return ["the last run did not finish"]
        if job.stage not in self._then:
            return ["newly asked for"]
        if not self._changed(job.stage):
            return ["its store is not in the cache" if makes_store(job) else "its file is missing"]
        own = list(self._differences(job.stage)) if job.stage != "collect" else []
        stages = dict.fromkeys(plan.jobs[needed].stage for needed in plan.needs[name])
        follows = [f"follows {stage}" for stage in stages if self._changed(stage)]
        return own + follows or ["its code or settings changed"]

    def _changed(self, stage: str) -> bool:
        return bool(self._then.get(stage, {}).get("key") != self._now[stage]["key"])

    def _differences(self, stage: str) -> Iterator[str]:
        old, new = self._then[stage]["recipe"], self._now[stage]["recipe"]
        for name in (name for name in new if old.get(name) != new[name]):
            if name == "code":
                yield "its source code changed"
            elif name == "input":
                yield f"the content of {self._result.source.name} changed"
            elif name in _DERIVED:
                yield from list(self._indirect()) or [_DERIVED[name]]
            elif _DIGEST.search(json.dumps([old.get(name), new[name]])):
                yield f"the content of {name} changed"
            elif name in old:
                yield _change(name, old[name], new[name])

    def _indirect(self) -> Iterator[str]:
        old = self.summary["settings"]
        new = self._plan.points[self._result.point].settings.model_dump(mode="json")
        for section in ("detector", "response"):
            if old.get(section) != new[section]:
                earlier = flatten({section: old.get(section)})
                for name, value in flatten({section: new[section]}).items():
                    direct = name in self._now["response"]["recipe"]
                    if earlier.get(name) != value and not direct:
                        yield _change(name, earlier.get(name), value)


def _change(name: str, old: Any, new: Any) -> str:
    def text(value: Any) -> str:
        # A value may be listed TPC by TPC.
        long = isinstance(value, list) and len(value) > 8
        return f"{value_text(value[:8])[:-1]}, ...]" if long else value_text(value)

    return f"{name} {text(old)} → {text(new)}"


def _recipes(plan: Plan, result: Result) -> dict[str, Any]:
    """Each stage's key and recipe, as JSON gives them back."""
    names = {plan.jobs[name].stage: name for name in result.names}
    found = {s: {"key": plan.jobs[n].key, "recipe": plan.recipes[n]} for s, n in names.items()}
    return dict(json.loads(json.dumps(found)))


def _recorded(output: Path, folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(_record_file(output, folder).read_bytes()))
    except OSError, ValueError, TypeError:
        return {}


def _record_file(output: Path, folder: Path) -> Path:
    return output / RECIPES / f"{value_digest(str(folder.relative_to(output)))}.json"
