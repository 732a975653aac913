"""Each study is a target, `study_NAME`, and `studies` is all of them."""

from tred_stages.studies.catalog import study_names

STUDIES = f"{plan.layout.results}studies"


rule studies:
    """Every study that needs neither a GPU nor a reference of Wire-Cell's."""
    input:
        [f"{STUDIES}/{name}.json" for name in sorted({*study_names()} - {"device", "wire-cell"})],


for study in study_names():

    rule:
        """One study, which has the machine to itself because it takes timings."""
        name:
            f"study_{study.replace('-', '_')}"
        input:
            plan.study_settings,
        output:
            numbers=f"{STUDIES}/{study}.json",
            figure=report(f"{STUDIES}/{study}.png", category="Studies", labels={"study": study}),
        params:
            study=study,  # `shell` is evaluated only once the loop has ended
        log:
            plan.layout.log(f"study/{study}"),
        threads: plan.machine.cores
        resources:
            **plan.asks.resources("study"),
            slurm_extra="--exclusive",
        conda:
            "../envs/shell.yaml"
        shell:
            plan.study_command()
