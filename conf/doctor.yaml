defaults:
  - base/command
  - base/model
  - _self_
  - model: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: doctor
out: .  # nothing is written
precision: auto
backend: auto
device: auto
model:
  path: null  # given, its log-probabilities are compared with transformers' own
