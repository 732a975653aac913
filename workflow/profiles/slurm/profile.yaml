# A Slurm cluster whose nodes share the file system. The rules state their own needs and groups.
# Put your account and partition in a second profile; see docs/slurm.md.
executor: slurm
jobs: 200 # queued or running at one time
retries: 2 # each with twice the memory and run time
keep-going: true
scheduler: greedy
latency-wait: 60 # s, for a file written on one node to show on another

slurm-jobname-prefix: tred-stages
slurm-pass-command-as-script: true # the other way passes paths through one more shell
