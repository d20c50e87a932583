defaults:
  - base/command
  - base/corpus
  - base/monitor
  - detector: ecusum
  - score: combined
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: rescore
# detector.mu0, detector.lambda and detector.tau may each be a list.
calibration: null
