# For the Snakemake workflow catalog. Jobs run the Python that started Snakemake, so install
# tred-stages there; config/README.md describes the settings.
usage:
  mandatory-flags:
    desc: Install tred-stages beside Snakemake, and give it some cores.
    flags: --cores 2
  software-stack-deployment:
    conda: true
    apptainer: false
    apptainer+conda: false
  report: true
