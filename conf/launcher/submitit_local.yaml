# @package _global_
# The Slurm preset's machinery without Slurm. Every job starts at once.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 1440
