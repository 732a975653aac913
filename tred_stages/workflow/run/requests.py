"""The threads, priority and resources that our rules ask of Snakemake."""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from tred_stages.settings import Settings
from tred_stages.store.stages import STAGES, STORE_STAGES
from tred_stages.workflow.plan.frozen import Step
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.snakemake_internals import Internals

_STUDY_MINUTES = 120
# What every job asks for. `Requests.resources` has a rule for each, to combine a job's stages.
_OWN = {"threads", "mem_mb", "runtime", "gpu", "lane"}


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
        self._given: dict[str, dict[str, Callable[..., Any]]] = {}  # by the user, for each stage
        self._said: set[str] = set()

    def pass_on(self, commands: Mapping[str, str]) -> None:
        """Give what the user has set for stages in memory to the rules that may run them.

        Call it once all rules are known. `commands` are their shell commands, by stage.
        """
        self._given = {
            stage: self._snakemake.given_resources(commands[stage], __name__)
            for stage in STORE_STAGES
        }
        keeps = self._settings().cache.keeps
        names = {name for stage in STORE_STAGES if not keeps(stage) for name in self._given[stage]}
        for rule in (stage for stage in STORE_STAGES if STAGES[stage].sharded):
            for name in names - _OWN:
                self._snakemake.set_resource(commands[rule], name, partial(self._other, rule, name))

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

        def gpu(wildcards: Any, input: Any, attempt: int, threads: int) -> int | None:
            if rule in STORE_STAGES:
                job = {"input": input, "attempt": attempt, "threads": threads}
                cards = [
                    count or 0 for count in self._asked(rule, "gpu", wildcards, **job).values()
                ]
                on_card = self._step(rule, wildcards).job.device != "cpu"
                return max(*cards, int(on_card)) or None
            return 1 if rule == "study" and self._settings().device.startswith("cuda") else None

        # `lane` makes the jobs of a group take turns. Side by side they could outgrow a node.
        return {"mem_mb": memory, "runtime": runtime, "gpu": gpu, "lane": 1}

    def _asked(self, rule: str, name: str, wildcards: Any, **job: Any) -> dict[str, int | None]:
        """For each of a job's stages, the number that the user has set for that stage's rule."""
        if rule not in STORE_STAGES:
            return {rule: None}  # Snakemake itself takes the user's value in place of ours.
        stages = self._step(rule, wildcards).stages
        values = {stage: self._value(stage, name, wildcards, **job) for stage in stages}
        return {stage: v if isinstance(v, int) else None for stage, v in values.items()}

    def _other(self, rule: str, name: str, wildcards: Any, **job: Any) -> Any:
        """A job's value of a resource that is not one of ours, such as a partition."""
        stages, settings = self._step(rule, wildcards).stages, self._settings()
        values = self._values(stages, name, wildcards, **job)
        if values and not any(isinstance(value, str) for value in values.values()):
            return max(values.values())
        if self._machine.cluster:
            # A shard's rules are submitted as one job, so they must agree on a text.
            together = [s for s in STORE_STAGES if STAGES[s].sharded or not settings.cache.keeps(s)]
            values = self._values(together, name, wildcards, **job)
        # The stages that stay on the CPU must not draw the job away from the cards.
        on_cards = settings.device.startswith("cuda")
        texts = {
            stage: value
            for stage, value in values.items()
            if isinstance(value, str) and (STAGES[stage].on_device or not on_cards)
        }
        if not texts:
            return None
        last = list(texts)[-1]
        for stage in (stage for stage, text in texts.items() if text != texts[last]):
            self._note(f"{stage} runs in one job with {last}, whose {name} '{texts[last]}' holds")
        return texts[last]

    def _values(
        self, stages: Sequence[str], name: str, wildcards: Any, **job: Any
    ) -> dict[str, Any]:
        values = {stage: self._value(stage, name, wildcards, **job) for stage in stages}
        return {stage: value for stage, value in values.items() if value is not None}

    def _value(self, stage: str, name: str, wildcards: Any, **job: Any) -> Any:
        function = self._given[stage].get(name)
        return function(wildcards, **job) if function else None

    def _note(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            print(f"note: {text}", file=sys.stderr)


def _minutes(rule: str) -> int:
    return STAGES[rule].minutes if rule in STAGES else _STUDY_MINUTES
