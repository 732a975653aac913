rule report:
    """Write the page that shows an input's results."""
    input:
        needs("report"),
    output:
        touch(receipt("report/{job}")),
    log:
        log_file("report/{job}"),
    threads: 1
    priority: ORDER.index("report")
    resources:
        **asks("report"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("report")
