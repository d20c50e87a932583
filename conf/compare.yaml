defaults:
  - base/command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: compare
runs: ???      # folders; an entry that is a list, or a sweep, is pooled over its seeds
samples: null  # a vanilla run with sampling.n > 1, for the compute-matched baselines
