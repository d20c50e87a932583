defaults:
  - base/command
  - base/corpus
  - base/monitor
  - base/exit
  - detector: ecusum
  - exit: none
  - score: combined
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: calibrate
method: conformal  # or quantile
quantile: 0.9      # of the healthy scores, for mu0
fit_fraction: 0.5  # of the healthy traces, for mu0; the others set tau
seed: 0
splits: 0          # also test the procedure on this many random splits
held_out: null     # the share of the items that each holds out: a third, and half for an exit
exit:
  gap: null  # a run's own, and 128 for imported traces
