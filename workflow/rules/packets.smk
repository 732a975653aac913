rule packets:
    """Write an input's hits as LArPix packets."""
    input:
        earlier=plan.waits_for("packets"),
        segments=plan.segments("packets"),
        due=plan.ticket("packets"),
    output:
        plan.results("packets"),  # OUTPUT/{job}/packets.h5
    log:
        plan.layout.log("packets/{job}"),
    threads: 1
    priority: plan.asks.priority("packets")
    resources:
        **plan.asks.resources("packets"),
    localrule: not plan.layout.submittable
    group:
        "results" if plan.layout.submittable else None
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("packets")
