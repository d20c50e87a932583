defaults:
  - base/command
  - _self_
  - model: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: divergence
traces: ???  # a run's folder
limit: null  # read only the first traces
words: [wait, but, alternatively, hmm, maybe]
# The model to compare with the run's own. What is null is as in the run.
model:
  path: null
  revision: null
  trust_remote_code: false  # for both models
  expand: null
  product: null
  file: null
  config: null
  adapter: null  # none drops the run's
  implementation: null
  long_rope: null
precision: null
engine:
  kv_dtype: null
  prefill_tokens: null
  self_check: true
backend: auto
device: auto
original:
  path: null    # where the run's model is now, if it has moved
  device: null  # another device, if the two do not fit on one
