rule packets:
    """Write an input's hits as LArPix packets."""
    input:
        needs("packets"),
    output:
        touch(receipt("packets/{job}")),
    log:
        log_file("packets/{job}"),
    threads: 1
    priority: ORDER.index("packets")
    resources:
        **asks("packets"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("packets")
