# @package _global_
score:
  w_rep: 0.7
  w_ent: 0.3
  ngram: 4
  window: 128
  spike_window: 64
  spike_warmup: 8
  spike_sigmas: 3.0
  spike_floor: 0.1
detector:
  mu0: 0.41
  lambda: 0.5
  delta: 0.05
  tau: null  # the detector's own default: ln(1 / delta) for the e-CUSUM
