rule readout:
    """Digitise a shard's current."""
    input:
        needs("readout"),
    output:
        touch(receipt("readout/{job}")),
    log:
        log_file("readout/{job}"),
    threads: THREADS
    shell:
        job_command("readout")
