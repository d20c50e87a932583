defaults:
  - base/command
  - base/model
  - _self_
  - model: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: doctor
full: false   # prove and time the whole engine on random weights
size: target  # of that model: the paper's, or small
out: null     # for the files of full=true; by default a new folder in runs/
precision: auto
backend: auto
device: auto
model:
  path: null  # given, its log-probabilities are compared with transformers' own
hydra:
  run:
    dir: .
  sweep:
    dir: .
