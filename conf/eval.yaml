defaults:
  - base/command
  - base/decoding
  - base/monitor
  - model: r1_distill_1_5b
  - data: gsm8k
  - policy: ecusum
  - detector: ecusum
  - score: combined
  - executor: local
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: eval
objective: accuracy  # the figure that a job returns to a sweeper
