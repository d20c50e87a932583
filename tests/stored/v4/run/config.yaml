format_version: 4
sampling:
  temperature: 0.6
  min_p: 0.05
  max_new_tokens: 80
  n: 1
  ignore_eos: false
  top_k: 0
  top_p: 1.0
  presence_penalty: 0.0
  stop: []
  stop_in: auto
  repetition_penalty: 1.0
  frequency_penalty: 0.0
  stop_token_ids: []
  logprobs: 0
  skip_special_tokens: true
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
  _target_: ecusum_fast.monitor.detectors.ecusum.ECusum
  name: ecusum
  mu0: 0.02
  lambda: 0.5
  delta: 0.05
  tau: 0.15
policy:
  _target_: ecusum_fast.policies.ecusum.ECusumPolicy
  name: ecusum
  backtrack: 8
  rewind: fixed
  budget: 3
  min_p_scale: 0.5
  ending: auto
  cue: '


    The final answer is \boxed{'
  answer_tokens: 32
  fallback: false
  fallback_tokens: 64
  reply_tokens: 1024
  loop_tokens: 512
  marker: Wait, let me re-check the previous step.
reasoning:
  tags: auto
  budget: null
exit:
  name: none
seed: 0
monitor: true
model:
  path: tiny
  revision: null
  trust_remote_code: false
  dequantize: null
  file: null
  config: null
  adapter: null
  implementation: auto
  long_rope: false
  expand: auto
  product: auto
precision: fp32
backend: auto
device: auto
engine:
  max_batch: null
  kv_tokens: null
  prefill_tokens: null
  memory_fraction: null
  cuda_graphs: true
  self_check: true
  draft_tokens: null
  free_rows: null
  snapshots: 3
  kv_dtype: auto
  tune: auto
command: eval
data:
  name: demo
  path: null
  subset: null
  split: null
  limit: 3
  offset: 0
  question_column: null
  answer_column: null
  id_column: null
  encoding: null
  sheet: null
  decimal: auto
  grader: math
  extraction: careful
  choices_column: null
  context_column: null
  answer_format: auto
prompting:
  template: null
  system: null
  chat: null
  template_args: {}
  date: '2024-07-26'
prompt: null
executor:
  name: local
  address: null
  workers: null
  cpus: null
  restarts: 3
rules: 4
items_digest: 5d6162e92d832b94
