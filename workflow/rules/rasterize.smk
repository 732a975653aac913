rule rasterize:
    """Spread a shard's pieces onto the response's grid."""
    input:
        earlier=plan.waits_for("rasterize"),
    output:
        receipt=plan.receipt("rasterize"),  # an empty file; the store is CACHE/rasterize/{job}.zarr
    log:
        plan.layout.log("rasterize/{job}"),
    threads: plan.asks.threads("rasterize")
    priority: plan.asks.priority("rasterize")
    resources:
        **plan.asks.resources("rasterize"),
    group:
        "shard"
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("rasterize")
