# @package _global_
# Conformal calibration, three seeds, and every baseline and ablation.
precisions: [fp16, nf4]
seeds: [0, 1, 2]
data:
  limit: 100
arms:
  ecusum: {policy: {name: ecusum}}
  no_marker: {policy: {name: no_marker}}
  entropy_only: {policy: {name: ecusum}, score: {w_rep: 0.0, w_ent: 1.0}}
  repetition_only: {policy: {name: ecusum}, score: {w_rep: 1.0, w_ent: 0.0}}
  fallback: {policy: {name: ecusum, fallback: true}}
  block: {policy: {name: block}}
  marker_penalty: {policy: {name: marker_penalty}}
  penalty_from_start: {policy: {name: marker_penalty, from_start: true, budget: 0}}
  terminate: {policy: {name: terminate}}
  early_exit: {policy: {name: early_exit}}
  repetition: {policy: {name: vanilla}, sampling: {repetition_penalty: 1.1}}
  frequency: {policy: {name: vanilla}, sampling: {frequency_penalty: 0.3}}
  thinking_budget: {reasoning: {budget: calibrated}}
