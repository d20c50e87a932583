# @package _global_
defaults:
  - override /policy: guard
  - override /detector: redundancy

calibration: auto
auto_calibration:
  otherwise: guess
