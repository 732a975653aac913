# All that a rule needs from `--sdm conda`. Jobs run the Python that started Snakemake, so that the
# code which makes a store is the code in its key. envs/environment.yaml installs that Python.
channels: [conda-forge]
dependencies: [bash]
