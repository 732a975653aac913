"""The plan of a run, and how Snakemake carries it out."""

from pathlib import Path


def snakefile() -> Path:
    """The workflow's Snakefile, for Snakemake's `module`."""
    package = Path(__file__).parents[1]
    bundled = package / "bundled" / "Snakefile"  # in a wheel
    return bundled if bundled.exists() else package.parent / "Snakefile"
