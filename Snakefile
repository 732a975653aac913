"""Track segments in, detector hits out: `snakemake --cores N [--configfile CONFIG.yaml]`."""

from pathlib import Path

from tred_stages.workflow.state import log_file, receipt
from tred_stages.workflow.rules import job_command, load_plan, threads_per_job

plan = load_plan(workflow)


workdir: plan.folder


include: "workflow/rules/common.smk"
include: "workflow/rules/response.smk"
include: "workflow/rules/transport.smk"
include: "workflow/rules/rasterize.smk"
include: "workflow/rules/convolve.smk"
include: "workflow/rules/readout.smk"
include: "workflow/rules/truth.smk"
include: "workflow/rules/collect.smk"
include: "workflow/rules/packets.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/studies.smk"


rule all:
    """The results of every input."""
    default_target: True
    input:
        [receipt(name) for name in plan.targets],
