# @package _global_
defaults:
  - override /policy: guard
  - override /detector: redundancy
  - override /exit: probe

detector:
  delta: 0.01
exit:
  prompts: boxed
calibration: auto
auto_calibration:
  items: 200  # The alarm needs 99 healthy traces.
  otherwise: guess
