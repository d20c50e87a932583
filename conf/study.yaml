defaults:
  - base/command
  - base/decoding
  - base/monitor
  - base/exit
  - base/rescue
  - model: r1_distill_1_5b
  - sampling: paper
  - data: gsm8k
  - detector: ecusum
  - exit: none
  - executor: local
  - _self_
  - preset: paper
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: study
precision: null  # given, it replaces the list of precisions
seed: null       # given, it replaces the list of seeds
seeds: [0]
checkpoints: []  # to compare, in place of `model`: paths, or {name: ..., path: ..., file: ...}
policy:          # for every arm; null leaves each policy its own default
  backtrack: null
  rewind: null
  budget: null
  min_p_scale: null
  ending: null
calibration:
  enabled: true
  method: conformal
  items: 200
  offset: null   # right after the evaluated items
  healthy: correct
  quantile: 0.9
  fit_fraction: 0.5
  seed: 0
matched: true    # self-consistency and best-of-n at each arm's tokens
reuse: true      # arms resume the vanilla run from their first intervention
