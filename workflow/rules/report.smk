rule report:
    """Write the page that shows an input's results."""
    input:
        hits=plan.output_of("collect", read_by="report"),
        packets=plan.output_of("packets", read_by="report"),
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
