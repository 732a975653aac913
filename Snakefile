"""Track segments in, detector hits out. The rules are in workflow/Snakefile."""

# A plain `include:` would leave the rule `all` without its place as the default target.
workflow.include("workflow/Snakefile", overwrite_default_target=True)
