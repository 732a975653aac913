rule rasterize:
    """Spread a shard's pieces onto the response's grid."""
    input:
        pieces=plan.output_of("transport", read_by="rasterize"),
        response=plan.output_of("response", read_by="rasterize"),
    output:
        charge=plan.store("rasterize"),  # CACHE/rasterize/{job}.zarr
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
