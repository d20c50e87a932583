# @package _global_
# Small enough for a CPU. This model is seldom right, so a trace that ends in time is healthy.
defaults:
  - override /model: smollm2

precisions: [auto]
data:
  limit: 64
sampling:
  max_new_tokens: 320
calibration:
  items: 64
  healthy: finished
  fit_fraction: 0.3
arms:
  ecusum: {policy: {name: ecusum}}
  block: {policy: {name: block}}
  terminate: {policy: {name: terminate}}
