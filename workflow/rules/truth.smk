rule truth:
    """Trace a shard's hits back to the segments that caused them."""
    input:
        earlier=plan.waits_for("truth"),
    output:
        receipt=plan.receipt("truth"),  # an empty file; the store is CACHE/truth/{job}.zarr
    log:
        plan.layout.log("truth/{job}"),
    threads: plan.asks.threads("truth")
    priority: plan.asks.priority("truth")
    resources:
        **plan.asks.resources("truth"),
    group:
        "shard"
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("truth")
