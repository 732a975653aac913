rule truth:
    """Trace a shard's hits back to the segments that caused them."""
    input:
        hits=plan.output_of("readout", read_by="truth"),
        pieces=plan.output_of("transport", read_by="truth"),
        response=plan.output_of("response", read_by="truth"),
    output:
        truth=plan.store("truth"),  # CACHE/truth/{job}.zarr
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
