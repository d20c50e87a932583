defaults:
  - base/command
  - base/decoding
  - base/monitor
  - model: r1_distill_1_5b
  - data: file
  - policy: ecusum
  - detector: ecusum
  - score: combined
  - executor: local
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: generate
prompt: null   # one prompt, or [several]
prompts: null  # a file of them
prompting:
  template: "{question}"
