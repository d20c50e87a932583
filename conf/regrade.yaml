defaults:
  - base/command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: regrade
runs: ???            # runs, sweeps or studies
extraction: careful  # or paper
data:
  extraction: ${extraction}
  grader: null       # math, choice or MODULE:FUNCTION; null keeps each run's own
