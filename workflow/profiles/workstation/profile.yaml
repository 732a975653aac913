# One machine: all its cores and GPUs, and no more jobs at once than its memory holds.
# The rules state their own needs; see docs/slurm.md.
__use_yte__: true
__definitions__:
  - import os

cores: all
resources:
  mem_mb: ?int(0.9 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e6)
retries: 1 # with twice the memory, so beside fewer other jobs
keep-going: true
scheduler: greedy
