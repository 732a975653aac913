rule collect:
    """Gather an input's shards into hits.h5 and summary.json."""
    input:
        earlier=plan.waits_for("collect"),
        segments=plan.segments("collect"),
        due=plan.ticket("collect"),
    output:
        plan.results("collect"),  # OUTPUT/{job}/hits.h5 or frames.h5, and summary.json
    log:
        plan.layout.log("collect/{job}"),
    threads: 1
    priority: plan.asks.priority("collect")
    resources:
        **plan.asks.resources("collect"),
    localrule: not plan.layout.submittable
    group:
        "results" if plan.layout.submittable else None
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("collect")
