checkpoint survey:
    """Check an input that another rule has made. Its keys and its shards follow from its content."""
    input:
        plan.made_input,
    output:
        plan.receipt("survey"),
    log:
        plan.layout.log("survey/{job}"),
    localrule: True
    conda:
        "../envs/shell.yaml"
    shell:
        plan.command("survey")
