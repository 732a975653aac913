rule convolve:
    """Induce a shard's current."""
    input:
        needs("convolve"),
    output:
        touch(receipt("convolve/{job}")),
    log:
        log_file("convolve/{job}"),
    threads: THREADS
    priority: ORDER.index("convolve")
    resources:
        **asks("convolve"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("convolve")
