defaults:
  - base/command
  - base/monitor
  - detector: ecusum
  - score: combined
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: synthetic
streams: 100
length: 512
seed: 0
band: 1.0  # c in the martingale band
