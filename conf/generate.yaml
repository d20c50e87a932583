defaults:
  - base/command
  - base/decoding
  - base/monitor
  - base/exit
  - base/calibration
  - base/vote
  - base/rescue
  - model: r1_distill_1_5b
  - sampling: paper
  - data: file
  - policy: auto
  - detector: ecusum
  - exit: none
  - vote: none
  - score: combined
  - executor: local
  - _self_
  - control: null
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: generate
reuse: true        # in a sweep, decode vanilla once and resume each sequence from its first alarm
prompt: null   # one prompt, or [several]
prompts: null  # a file of them
prompting:
  template: "{question}"
