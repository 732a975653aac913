"""What the rules share. A job is named by its key, so times and parameters never trigger it."""

THREADS = threads_per_job(plan, workflow.cores or 1)


def needs(stage):
    """The input function of a stage: the receipts of the jobs that a job reads from."""
    return lambda wildcards: [
        ancient(receipt(name)) for name in plan.needs[f"{stage}/{wildcards.job}"]
    ]
