rule light:
    """Simulate the scintillation light of one shard of an input's segments."""
    input:
        segments=plan.segments("light"),
    output:
        receipt=plan.receipt("light"),  # an empty file; the store is CACHE/light/{job}.zarr
    log:
        plan.layout.log("light/{job}"),
    threads: 1
    priority: plan.asks.priority("light")
    resources:
        **plan.asks.resources("light"),
    group:
        "shard"
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("light")
