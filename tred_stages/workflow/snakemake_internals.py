"""All that we use of Snakemake beyond what its manual documents.

A new release of Snakemake may change any of this, so `pyproject.toml` caps it at the minor version
that is tested. Each function says which behaviour it buys, and names a test in `tests/workflow/`
that fails without it. The root `Snakefile` has the one use that cannot stand here.
"""

import io
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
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

    def has_default_storage(self) -> bool:
        """Whether Snakemake has `--default-storage-provider`, and would look for our files there.

        Test: test_a_storage_provider_is_refused.
        """
        return self._workflow.storage_settings.default_storage_provider is not None

    def given_resources(self, command: str, ours: str) -> dict[str, Callable[..., Any]]:
        """The resources, and the `threads`, that the user has set for the rule with `command`.

        They come from options, a profile or `use rule ... with`. Defaults are left out, and so are
        the functions of the module `ours`. Each is a function of a job's wildcards and keywords.
        Test: test_what_a_profile_asks_for_a_stage_holds_in_memory_too.
        """
        defaults = self._workflow.resource_settings._parsed_default_resources
        return {
            "threads" if name == "_cores" else name: self._as_function(rule, value)
            for rule in self._rules(command)
            for name, value in rule.resources.items()
            if name != "_nodes"
            and getattr(value._evaluator, "__module__", None) != ours
            and not (name in defaults and value.raw == defaults[name].raw)
        }

    def set_resource(self, command: str, name: str, function: Callable[..., Any]) -> None:
        """Set a resource of the rule with `command`, for the jobs that `function` gives a value.

        A stage that runs in memory has no job, so the job that hosts it must ask in its place.
        Test: test_a_dropped_stages_place_on_the_cluster_goes_to_the_job_that_runs_it.
        """
        for rule in self._rules(command):
            earlier = self._as_function(rule, rule.resources.get(name))
            rule.resources = rule.resources.copy()  # Snakemake may be going through the old ones.
            rule.resources[name] = _first_of(function, earlier)

    def _rules(self, command: str) -> list[Any]:
        return [rule for rule in self._workflow.rules if rule.shellcmd == command]

    def _as_function(self, rule: Any, resource: Any) -> Callable[..., Any]:
        more = {"rulename": rule.name, "async_run": self._workflow.async_run}
        return lambda wildcards, **job: resource.evaluate(wildcards, **job, **more).value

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

    def forced(self) -> tuple[set[str], set[str]]:
        """The shell commands of the rules that Snakemake is forced to run, and the forced files.

        Our jobs would otherwise find their stores, and compute nothing.
        Test: test_a_change_is_seen_behind_a_checkpoint_of_the_users.
        """
        dag = self._workflow.dag
        return {rule.shellcmd for rule in dag.forcerules}, set(map(str, dag.forcefiles))

    def force(self, output: str) -> None:
        """Make the job with this output run. A new file would not do: Snakemake keeps old times.

        Test: test_a_temporary_input_is_made_again_only_for_an_outdated_result.
        """
        self._workflow.dag.forcefiles.add(output)

    def overlook_marks(self, commands: Collection[str]) -> None:
        """Have Snakemake trust the outputs of the rules with these commands, even after a kill.

        Our outputs are always whole, so the same command can resume.
        Test: test_a_killed_snakemakes_lock_and_marks_do_not_stop_the_next.
        """
        records = self._workflow.persistence
        incomplete = records.incomplete

        async def unless_ours(job: Any) -> Any:
            return [] if job.rule.shellcmd in commands else await incomplete(job)

        records.incomplete = unless_ours

    def clear_lock(self, folder: str) -> None:
        """Act as `--unlock`, if Snakemake's lock covers a file in a `folder` that we hold.

        The Snakemake that left such a lock is dead, as it would otherwise hold the folder.
        Test: test_a_killed_snakemakes_lock_and_marks_do_not_stop_the_next.
        """
        records = self._workflow.persistence
        if any(file.startswith(folder) for _, file in list(records._read_locks())):
            records.cleanup_locks()
            (records.path / "locks").mkdir(exist_ok=True)  # which went with the lock files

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


def _first_of(function: Callable[..., Any], fallback: Callable[..., Any]) -> Callable[..., Any]:
    def resource(wildcards: Any, input: Any, attempt: int, threads: int) -> Any:
        job = {"input": input, "attempt": attempt, "threads": threads}
        value = function(wildcards, **job)
        return fallback(wildcards, **job) if value is None else value

    return resource


def waiting_for_checkpoint() -> type[Exception]:
    """The exception by which `checkpoints.NAME.get` tells Snakemake to come back later.

    Catching it lets us have a checkpoint run that Snakemake would pass over.
    Test: test_a_change_reaches_a_checkpoint_that_reads_the_hits.
    """
    from snakemake.exceptions import IncompleteCheckpointException

    return IncompleteCheckpointException  # type: ignore[no-any-return,unused-ignore]


def never_waiting(files: Callable[[Any], list[str]]) -> Callable[[Any], list[str]]:
    """The input function `files`, made to give no file where it would wait for a checkpoint.

    If a job's last input function waits, Snakemake works the job out anew after every checkpoint,
    at a cost that grows as the square of their number. If only an earlier function waits,
    Snakemake comes back just once, after the job's own checkpoint.
    Test: test_an_inputs_jobs_are_not_worked_out_again_as_other_inputs_arrive.
    """

    def known_files(wildcards: Any) -> list[str]:
        try:
            return files(wildcards)
        except waiting_for_checkpoint():
            return []

    return known_files


def is_in_storage(name: Any) -> bool:
    """Whether a file's name comes from Snakemake's `storage()`.

    Test: test_a_storage_provider_is_refused.
    """
    return "storage_object" in getattr(name, "flags", ())


def forced_by(arguments: Sequence[str]) -> set[str] | None:
    """The rules and files that Snakemake's `arguments` or their profiles force; None for all.

    `tred-stages run` must know them for its plan, before it starts Snakemake.
    Test: test_the_command_knows_what_snakemakes_options_force.
    """
    from snakemake.cli import parse_args

    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            given = parse_args(list(arguments))[1]
    except Exception, SystemExit:  # Snakemake names the mistake when it is started.
        return set()
    targets = given.targets if given.force else ()
    return None if given.forceall else {*(given.forcerun or ()), *targets}
