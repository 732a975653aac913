rule rasterize:
    """Spread a shard's pieces onto the response's grid."""
    input:
        needs("rasterize"),
    output:
        touch(receipt("rasterize/{job}")),
    log:
        log_file("rasterize/{job}"),
    threads: THREADS
    priority: ORDER.index("rasterize")
    resources:
        **asks("rasterize"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("rasterize")
