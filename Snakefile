"""Track segments in, detector hits out. The rules are in workflow/Snakefile."""

workflow.include("workflow/Snakefile", overwrite_default_target=True)
