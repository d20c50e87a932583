# @package _global_
defaults:
  - override /policy: rescue
  - override /detector: redundancy

calibration: auto
auto_calibration:
  otherwise: guess
