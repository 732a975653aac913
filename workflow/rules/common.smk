"""What the rules share. A job is named by its key, so times and parameters never trigger it."""

import sys

from tred_stages.errors import InputError
from tred_stages.workflow.profiles import check_submittable
from tred_stages.workflow.resources import local_gpus, rule_resources

# Snakemake counts nodes only when it submits its jobs.
ON_CLUSTER = workflow.remote_exec or workflow.nodes is not None

CORES = workflow.resource_settings.cores or 1

if ON_CLUSTER:
    try:
        check_submittable(plan.settings.output_dir, Path(workflow.basedir))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    # The machine that submits says nothing about the nodes, so `auto` asks for no GPU.
    THREADS, USES_GPU = 1, plan.settings.device.startswith("cuda")
else:
    CARDS = local_gpus(plan.settings.device)
    THREADS, USES_GPU = threads_per_job(plan, CORES), CARDS > 0
    if USES_GPU and workflow.global_resources.get("gpu").value is None:
        workflow.register_resource("gpu", CARDS)

# Later stages go first, so that results come early and few stores wait to be read. Every shard
# waits for the response.
ORDER = "transport rasterize convolve readout truth collect packets report response".split()


def needs(stage):
    """The input function of a stage: the receipts of the jobs that a job reads from."""
    return lambda wildcards: [
        ancient(receipt(name)) for name in plan.step(f"{stage}/{wildcards.job}").waits_for
    ]


def asks(rule):
    """The memory, run time and GPU of a rule."""
    return rule_resources(rule, plan.settings, USES_GPU)
