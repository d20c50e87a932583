# @package _global_
defaults:
  - override /policy: mgtb
  - override /detector: mgtb

calibration: auto
auto_calibration:
  items: 200  # Half of the healthy traces rank the windows, and the rest set the threshold.
