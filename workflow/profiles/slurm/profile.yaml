# A Slurm cluster whose nodes share the file system. The rules state their own needs.
# Put your account and partition in a second profile; see docs/slurm.md.
executor: slurm
jobs: 200 # queued or running at one time
retries: 2 # each with twice the memory and run time
keep-going: true
scheduler: greedy
latency-wait: 60 # s, for a file written on one node to show on another

# A stage of one shard is too short to queue for. Connected jobs of a group are one Slurm job.
groups:
  transport: shard
  rasterize: shard
  convolve: shard
  readout: shard
  truth: shard
  collect: results
  packets: results
  report: results
# Within a Slurm job they take turns. Side by side, a scan's points could ask for more than a node.
resources:
  lane: 1
set-resource-scopes:
  lane: local

slurm-jobname-prefix: tred-stages
slurm-pass-command-as-script: true # the other way passes paths through one more shell
