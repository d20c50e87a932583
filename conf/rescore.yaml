defaults:
  - base/command
  - base/corpus
  - base/monitor
  - base/exit
  - base/vote
  - detector: ecusum
  - exit: none
  - vote: none
  - score: combined
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: rescore
# detector.mu0, detector.lambda, detector.tau and exit.delta may each be a list.
calibration: null
rescue: null  # a second model's traces of the same items, which take the place of alarmed ones
exit:
  gap: null  # a run's own, and 128 for imported traces
