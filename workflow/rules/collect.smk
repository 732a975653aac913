rule collect:
    """Gather an input's shards into hits.h5 and summary.json."""
    input:
        needs("collect"),
    output:
        touch(receipt("collect/{job}")),
    log:
        log_file("collect/{job}"),
    threads: 1
    priority: ORDER.index("collect")
    resources:
        **asks("collect"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("collect")
