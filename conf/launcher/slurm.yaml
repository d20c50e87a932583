# @package _global_
# One Slurm task with one GPU for each job. A job that is requeued resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 32
    timeout_min: 240
    max_num_timeout: 10
    array_parallelism: 16
