"""Carrying out a plan: starting Snakemake, the parts of its rules, and the jobs themselves."""
