"""The threads, priority and resources that our rules ask of Snakemake."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from tred_stages.settings import Settings
from tred_stages.store.stages import STAGES, STORE_STAGES
from tred_stages.workflow.plan.frozen import Step
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.snakemake_internals import Internals

_STUDY_MINUTES = 120


class Requests:
    """What our rules ask of Snakemake. A job asks for all its stages, those in memory too."""

    def __init__(
        self,
        snakemake: Internals,
        machine: Machine,
        settings: Callable[[], Settings],
        step: Callable[[str, Any], Step],
    ) -> None:
        """The plan is made late, so functions give its `settings`, and a rule's `step`."""
        self._snakemake, self._machine = snakemake, machine
        self._settings, self._step = settings, step

    def priority(self, rule: str) -> int:
        """A rule's priority. Later stages go first, so that results come early and few stores wait.

        A stage that all shards need goes before any of them.
        """
        return 1 + (list(STAGES).index(rule) if STAGES[rule].sharded else len(STAGES))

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
            return sum(value or _minutes(s) * 2 ** (attempt - 1) for s, value in asked.items())

        def memory(wildcards: Any, input: Any, attempt: int, threads: int) -> int:
            job = {"input": input, "attempt": attempt, "threads": threads}
            default = math.ceil(self._settings().memory_gb * 1000) * 2 ** (attempt - 1)
            return max(v or default for v in self._asked(rule, "mem_mb", wildcards, **job).values())

        def gpu(wildcards: Any) -> int | None:
            if rule in STORE_STAGES:
                return None if self._step(rule, wildcards).job.device == "cpu" else 1
            return 1 if rule == "study" and self._settings().device.startswith("cuda") else None

        # `lane` makes the jobs of a group take turns. Side by side they could outgrow a node.
        return {"mem_mb": memory, "runtime": runtime, "gpu": gpu, "lane": 1}

    def _asked(self, rule: str, name: str, wildcards: Any, **job: Any) -> dict[str, int | None]:
        """For each of a job's stages, what a profile sets for that stage's own rule."""
        stages = self._step(rule, wildcards).stages if rule in STORE_STAGES else [rule]
        values = {s: self._snakemake.set_for_rule(s, name, wildcards, **job) for s in stages}
        return {stage: v if isinstance(v, int) else None for stage, v in values.items()}


def _minutes(rule: str) -> int:
    return STAGES[rule].minutes if rule in STAGES else _STUDY_MINUTES
