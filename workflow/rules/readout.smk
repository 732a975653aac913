rule readout:
    """Digitise a shard's current."""
    input:
        needs("readout"),
    output:
        touch(receipt("readout/{job}")),
    log:
        log_file("readout/{job}"),
    threads: THREADS
    priority: ORDER.index("readout")
    resources:
        **asks("readout"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("readout")
