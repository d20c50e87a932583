defaults:
  - base/command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: compare
runs: ???      # folders; an entry that is a list, or a sweep, is pooled over its seeds
samples: null  # a vanilla run with sampling.n > 1, for the compute-matched baselines
names: null    # what the runs are called, in the order of the table
by: null       # a column of the problem file, to break each change down by
