defaults:
  - base/command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: doctor
out: .  # nothing is written
precision: auto
backend: auto
device: auto
