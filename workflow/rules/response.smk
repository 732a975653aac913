rule response:
    """Solve or load the field responses, and compress them."""
    input:
        needs("response"),
    output:
        touch(receipt("response/{job}")),
    log:
        log_file("response/{job}"),
    threads: 1
    priority: ORDER.index("response")
    resources:
        **asks("response"),
    conda:
        "../envs/shell.yaml"
    shell:
        job_command("response")
