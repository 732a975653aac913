rule convolve:
    """Induce a shard's current."""
    input:
        earlier=plan.waits_for("convolve"),
    output:
        receipt=plan.receipt("convolve"),  # an empty file; the store is CACHE/convolve/{job}.zarr
    log:
        plan.layout.log("convolve/{job}"),
    threads: plan.asks.threads("convolve")
    priority: plan.asks.priority("convolve")
    resources:
        **plan.asks.resources("convolve"),
    group:
        "shard"
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("convolve")
