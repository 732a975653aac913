rule transport:
    """Recombine, clip and drift one shard of an input's segments."""
    input:
        needs("transport"),
    output:
        touch(receipt("transport/{job}")),
    log:
        log_file("transport/{job}"),
    threads: 1
    priority: ORDER.index("transport")
    resources:
        **asks("transport"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("transport")
