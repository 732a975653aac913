rule transport:
    """Recombine, clip and drift one shard of an input's segments."""
    input:
        segments=plan.segments("transport"),
    output:
        receipt=plan.receipt("transport"),  # an empty file; the store is CACHE/transport/{job}.zarr
    log:
        plan.layout.log("transport/{job}"),
    threads: 1
    priority: plan.asks.priority("transport")
    resources:
        **plan.asks.resources("transport"),
    group:
        "shard"
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("transport")
