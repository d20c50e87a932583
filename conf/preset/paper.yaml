# @package _global_
# The paper's main run: its published mu0, and no calibration of our own.
precisions: [fp16, nf4]
data:
  limit: 100
  extraction: paper
calibration:
  enabled: false
matched: false
arms:
  ecusum: {policy: {name: ecusum}}
