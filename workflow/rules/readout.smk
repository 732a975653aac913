rule readout:
    """Digitise a shard's current."""
    input:
        earlier=plan.waits_for("readout"),
    output:
        receipt=plan.receipt("readout"),  # an empty file; the store is CACHE/readout/{job}.zarr
    log:
        plan.layout.log("readout/{job}"),
    threads: plan.asks.threads("readout")
    priority: plan.asks.priority("readout")
    resources:
        **plan.asks.resources("readout"),
    group:
        "shard"
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("readout")
