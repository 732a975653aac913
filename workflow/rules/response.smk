rule response:
    """Solve or load the field responses, and compress them."""
    output:
        receipt=plan.receipt("response"),  # an empty file; the store is CACHE/response/{job}.zarr
    log:
        plan.layout.log("response/{job}"),
    threads: 1
    priority: plan.asks.priority("response")
    resources:
        **plan.asks.resources("response"),
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("response")
