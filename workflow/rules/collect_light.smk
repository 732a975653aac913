rule collect_light:
    """Gather the light of an input's shards into light.h5."""
    input:
        earlier=plan.waits_for("collect_light"),
        segments=plan.segments("collect_light"),
        due=plan.ticket("collect_light"),
    output:
        plan.results("collect_light"),  # OUTPUT/{job}/light.h5
    log:
        plan.layout.log("collect_light/{job}"),
    threads: 1
    priority: plan.asks.priority("collect_light")
    resources:
        **plan.asks.resources("collect_light"),
    localrule: not plan.layout.submittable
    group:
        "results" if plan.layout.submittable else None
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("collect_light")
