rule readout:
    """Digitise a shard's current."""
    input:
        current=plan.output_of("convolve", read_by="readout"),
    output:
        hits=plan.store("readout"),  # CACHE/readout/{job}.zarr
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
