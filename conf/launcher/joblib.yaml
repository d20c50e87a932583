# @package _global_
# The jobs of a sweep in parallel processes on this machine. Each loads its own model.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: 2
