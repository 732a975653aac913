rule truth:
    """Trace a shard's hits back to the segments that caused them."""
    input:
        needs("truth"),
    output:
        touch(receipt("truth/{job}")),
    log:
        log_file("truth/{job}"),
    threads: THREADS
    priority: ORDER.index("truth")
    resources:
        **asks("truth"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("truth")
