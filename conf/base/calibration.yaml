# @package _global_
calibration: null  # a calibration.json, which sets the detector; or auto, to fit one first
auto_calibration:
  items: 100
  path: null         # by default the rows after the evaluated ones, else those before,
  split: null        # else GSM8K's training split
  offset: null
  healthy: auto      # correct if enough traces are, else finished
  seed: 0
  otherwise: refuse  # with too few items or healthy traces; or guess a threshold
