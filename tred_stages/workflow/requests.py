"""The threads, priority and resources that our rules ask of Snakemake."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from tred_stages.settings import Settings
from tred_stages.store.job import UPSTREAM
from tred_stages.workflow.frozen import Step
from tred_stages.workflow.resources import Machine

# A first attempt's run time, generous for a shard of the default size. The order is that of their
# priority, rising: results then come early and few stores wait, and every shard needs the response.
_MINUTES = {
    "study": 120,
    "transport": 5,
    "rasterize": 15,
    "convolve": 30,
    "readout": 15,
    "truth": 25,
    "collect": 10,
    "packets": 10,
    "report": 10,
    "response": 10,
}


class Requests:
    """A job asks for what all its stages need, those in memory too."""

    def __init__(
        self,
        workflow: Any,
        machine: Machine,
        settings: Callable[[], Settings],
        step: Callable[[str, Any], Step],
    ) -> None:
        """The plan is made late, so functions give its `settings`, and a rule's `step`."""
        self._workflow, self._machine, self._settings, self._step = (
            workflow,
            machine,
            settings,
            step,
        )
        self._renamed = workflow.modifier.modify_rulename

    def priority(self, rule: str) -> int:
        """That of a rule."""
        return list(_MINUTES).index(rule)

    def threads(self, rule: str) -> Callable[..., int]:
        """Shards side by side use cores better than threads do, so threads get what is left."""

        def count(wildcards: Any, input: Any, attempt: int) -> int:
            step = self._step(rule, wildcards)
            spare = 1 if self._machine.cluster else max(1, self._machine.cores // step.width)
            asked = self._asked(rule, "threads", wildcards, input=input, attempt=attempt)
            return max(value or spare for value in asked.values())

        return count

    def resources(self, rule: str) -> dict[str, Any]:
        """A rule's memory, run time and GPU. Each retry doubles the first two."""

        def runtime(wildcards: Any, input: Any, attempt: int, threads: int) -> int:
            job = {"input": input, "attempt": attempt, "threads": threads}
            asked = self._asked(rule, "runtime", wildcards, **job)
            return sum(value or _MINUTES[s] * 2 ** (attempt - 1) for s, value in asked.items())

        def memory(wildcards: Any, input: Any, attempt: int, threads: int) -> int:
            job = {"input": input, "attempt": attempt, "threads": threads}
            default = math.ceil(self._settings().memory_gb * 1000) * 2 ** (attempt - 1)
            return max(v or default for v in self._asked(rule, "mem_mb", wildcards, **job).values())

        def gpu(wildcards: Any) -> int | None:
            if rule in UPSTREAM:
                return None if self._step(rule, wildcards).job.device == "cpu" else 1
            return 1 if rule == "study" and self._settings().device.startswith("cuda") else None

        # `lane` makes the jobs of a group take turns. Side by side they could outgrow a node.
        return {"mem_mb": memory, "runtime": runtime, "gpu": gpu, "lane": 1}

    def _asked(self, rule: str, name: str, wildcards: Any, **job: Any) -> dict[str, int | None]:
        """For each of a job's stages, what a profile sets for that stage's own rule."""
        given, found = self._workflow.resource_settings, dict[str, int | None]()
        for stage in self._step(rule, wildcards).stages if rule in UPSTREAM else [rule]:
            own = self._renamed(stage)
            values = dict(given.overwrite_resources.get(own, {}).items())
            value = given.overwrite_threads.get(own) if name == "threads" else values.get(name)
            if value is not None and hasattr(value, "evaluate"):
                more = {"rulename": own, "async_run": self._workflow.async_run}
                value = value.evaluate(wildcards, **job, **more).value
            found[stage] = value if isinstance(value, int) else None
        return found
