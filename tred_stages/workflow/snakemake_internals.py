"""All that we use of Snakemake beyond what its manual documents.

A new release of Snakemake may change any of this, so `pyproject.toml` caps it at the minor version
that is tested. Each function says which behaviour it buys, and names a test in `tests/workflow/`
that fails without it. The root `Snakefile` has the one use that cannot stand here.
"""

from __future__ import annotations

import re
from base64 import urlsafe_b64decode
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

# A script for `python -c` that is `python -m snakemake`, but 1.5 s quicker: the garbage collector
# skips the imports, and the end does not wait for the scheduler's timer.
# Test: test_the_launcher_does_not_wait_for_snakemakes_timers.
LAUNCHER = """
import gc, threading
gc.disable()
from snakemake.cli import main
gc.freeze()
gc.enable()
try:
    main()
finally:
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.cancel()
    gc.freeze()
"""


class Internals:
    """Questions to Snakemake's `workflow` object. Make this while the Snakefile is being parsed."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self._modifier = workflow.modifier  # that of our module; Snakemake swaps it afterwards

    def is_main_process(self) -> bool:
        """Whether this is the Snakemake that the user started, and not that of a cluster's job.

        Only the main one may plan and take the output folder.
        Test: test_a_jobs_own_snakemake_follows_the_plan_of_the_main_one.
        """
        return bool(self._workflow.is_main_process)

    def is_module(self) -> bool:
        """Whether our rules are a module of another workflow, whose own config is not ours.

        Test: test_a_mistake_is_named_before_any_job.
        """
        return not self._modifier.is_main_snakefile()

    def submits_jobs(self) -> bool:
        """Whether jobs run on a cluster, where this machine's cores and cards say nothing.

        Test: test_on_slurm_only_the_settings_decide_what_a_job_asks.
        """
        return bool(self._workflow.remote_exec) or self._workflow.nodes is not None

    def cores(self) -> int:
        """The value of `--cores`, or 1. Spare cores become threads.

        The documented `workflow.cores` raises an error where no number was given.
        Test: test_spare_cores_become_threads_and_a_study_takes_them_all.
        """
        return int(self._workflow.resource_settings.cores or 1)

    def is_dry_run(self) -> bool:
        """Whether Snakemake has `-n`, under which we must write no result and remove no store.

        Test: test_a_dry_run_of_snakemake_makes_no_output_folder.
        """
        return bool(self._workflow.output_settings.dryrun)

    def only_looks(self) -> bool:
        """Whether Snakemake was asked for a graph or a table, under which we remove nothing.

        Test: test_a_look_at_other_settings_removes_nothing.
        """
        return self._workflow.execution_settings is None

    def config_files(self) -> list[Path]:
        """The files of `--configfile`. We read them ourselves, so that paths start from each file.

        Test: test_a_config_files_paths_start_from_its_own_folder.
        """
        return list(self._workflow.config_settings.configfiles)

    def config_arguments(self) -> Mapping[str, Any]:
        """The values of `--config` alone, which overlay those files.

        Test: test_a_result_of_the_command_is_a_target_from_a_checkout.
        """
        return dict(self._workflow.config_settings.config)

    def has_directory_option(self) -> bool:
        """Whether Snakemake has `--directory`, under which it would ignore our `workdir:`.

        Test: test_results_that_snakemake_cannot_name_are_refused_under_directory.
        """
        return self._workflow.overwrite_workdir is not None

    def has_prefix(self) -> bool:
        """Whether our module has a `prefix:`, which would move Snakemake's names off our files.

        Test: test_a_mistake_is_named_before_any_job.
        """
        return bool(self._modifier.path_modifier.replace_prefix("a/") != "a/")

    def limit_resource(self, name: str, most: int) -> None:
        """Act as `--resources name=most`, unless the user has set that limit.

        Jobs then take turns at the local cards, and within a cluster's group.
        Test: test_local_cards_limit_the_jobs_at_one_time.
        """
        if self._workflow.global_resources.get(name).value is None:
            self._workflow.register_resource(name, most)

    def set_for_rule(self, rule: str, name: str, wildcards: Any, **job: Any) -> Any:
        """What `--set-threads` or `--set-resources` gives one of our rules for `name`, or None.

        A stage that runs in memory has no job of its own, so the job that hosts it asks for this.
        Test: test_what_a_profile_asks_for_a_stage_holds_in_memory_too.
        """
        given, own = self._workflow.resource_settings, self._modifier.modify_rulename(rule)
        if name == "threads":
            value = given.overwrite_threads.get(own)
        else:
            value = dict(given.overwrite_resources.get(own, {}).items()).get(name)
        if hasattr(value, "evaluate"):  # an expression, such as `600 * attempt`
            more = {"rulename": own, "async_run": self._workflow.async_run}
            return value.evaluate(wildcards, **job, **more).value
        return value

    def is_made_by_a_rule(self, name: str) -> bool:
        """Whether any rule has `name` as an output. Such an input is planned once it is there.

        Test: test_the_manuals_production_reruns_what_a_change_reaches.
        """
        return any(rule.is_producer(name) for rule in self._workflow.rules)

    def has_other_checkpoints(self) -> bool:
        """Whether there is a checkpoint besides our `survey`. Behind one, ours must be prompted.

        Test: test_a_change_is_seen_behind_a_checkpoint_of_the_users.
        """
        return sum(rule.is_checkpoint for rule in self._workflow.rules) > 1

    def forced_commands(self) -> set[str]:
        """The shell commands of the rules in `--forcerun`, which also run behind a checkpoint.

        Test: test_a_change_is_seen_behind_a_checkpoint_of_the_users.
        """
        return {rule.shellcmd for rule in self._workflow.dag.forcerules}

    def overlook_changed_inputs(self, is_finished: Callable[[str, Any], bool]) -> None:
        """Keep Snakemake from repeating a finished job because its list of inputs has changed.

        That list follows `cache.keep` and the cards, which change no result, and so must not rerun
        the user's later rules. `is_finished` takes a job's shell command and its wildcards.
        Test: test_the_manuals_production_reruns_what_a_change_reaches.
        """
        records = self._workflow.persistence
        changed = records.input_changed

        def unless_finished(job: Any, file: Any = None) -> Any:
            return () if is_finished(job.rule.shellcmd, job.wildcards) else changed(job, file)

        records.input_changed = unless_finished


def waiting_for_checkpoint() -> type[Exception]:
    """The exception by which `checkpoints.NAME.get` tells Snakemake to come back later.

    Catching it lets us plan all inputs that have arrived at once, and prompt one that has not.
    Test: test_a_change_reaches_a_checkpoint_that_reads_the_hits.
    """
    from snakemake.exceptions import IncompleteCheckpointException

    return IncompleteCheckpointException  # type: ignore[no-any-return,unused-ignore]


def clear_marks(workdir: Path, is_ours: Callable[[str], bool], state: str) -> None:
    """Remove what a killed Snakemake left in `.snakemake/`, so that the same command resumes.

    These are its lock, if that covers a file below the folder `state`, and its marks of incomplete
    outputs, where the output `is_ours`. Our outputs are always whole.
    Test: test_a_killed_snakemakes_lock_and_marks_do_not_stop_the_next.
    """
    for lock in workdir.glob(".snakemake/locks/*.output.lock"):
        with suppress(FileNotFoundError):
            outputs = lock.read_text(errors="replace").splitlines()
            if any(output.startswith(state) for output in outputs):
                lock.unlink()
                lock.with_name(lock.name.replace("output", "input")).unlink()
    marks = workdir / ".snakemake/incomplete"
    for mark in filter(Path.is_file, marks.rglob("*")):
        # A mark's name is its output in base64, split into folders where that is long.
        encoded = re.sub("[@/]", "", str(mark.relative_to(marks)))
        with suppress(ValueError, FileNotFoundError):
            if is_ours(urlsafe_b64decode(encoded).decode()):
                mark.unlink()
