"""Each study is a target, `study_NAME`, and `studies` is all of them."""

from tred_stages.studies.catalog import study_names
from tred_stages.workflow.rules import study_command, write_settings

# Written at each start, so that a study's rule always runs. The study has a cache of its own, which
# knows better than Snakemake whether the input, the code or the machine has changed.
STUDY_SETTINGS = Path(".workflow/study.yaml")
if workflow.is_main_process:
    write_settings(STUDY_SETTINGS, plan.settings)


rule studies:
    """Every study that needs no GPU."""
    input:
        expand("studies/{name}.json", name=sorted({*study_names()} - {"device"})),


for study in study_names():

    rule:
        """One study, which has the machine to itself because it takes timings."""
        name:
            f"study_{study.replace('-', '_')}"
        input:
            STUDY_SETTINGS,
        output:
            numbers=f"studies/{study}.json",
            figure=report(f"studies/{study}.png", category="Studies", labels={"study": study}),
        params:
            study=study,  # `shell` is evaluated only once the loop has ended
        log:
            log_file(f"study/{study}"),
        threads: CORES
        resources:
            **asks("study"),
            slurm_extra="--exclusive",
        conda:
            "../envs/shell.yaml"
        shell:
            study_command()
