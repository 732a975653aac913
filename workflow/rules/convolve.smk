rule convolve:
    """Induce a shard's current."""
    input:
        charge=plan.output_of("rasterize", read_by="convolve"),
        response=plan.output_of("response", read_by="convolve"),
    output:
        current=plan.store("convolve"),  # CACHE/convolve/{job}.zarr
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
