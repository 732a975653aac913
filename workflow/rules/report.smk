rule report:
    """Write the page that shows an input's results."""
    input:
        earlier=plan.waits_for("report"),
        segments=plan.segments("report"),
        due=plan.ticket("report"),
    output:
        plan.results("report"),  # OUTPUT/{job}/report.html
    log:
        plan.layout.log("report/{job}"),
    threads: 1
    priority: plan.asks.priority("report")
    resources:
        **plan.asks.resources("report"),
    localrule: not plan.layout.submittable
    group:
        "results" if plan.layout.submittable else None
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("report")
