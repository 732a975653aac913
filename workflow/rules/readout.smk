rule readout:
    """Digitise a shard's current."""
    input:
        current=plan.output_of("convolve", read_by="readout"),
    output:
        hits=plan.store("readout"),  # CACHE/readout/{job}.zarr
    log:
        plan.layout.log("readout/{job}"),
    threads: plan.threads("readout")
    priority: plan.priority("readout")
    resources:
        **plan.resources("readout"),
    group:
        "shard"
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("readout")
