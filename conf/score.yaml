defaults:
  - base/command
  - base/model
  - base/monitor
  - _self_
  - model: null
  - sampling: paper
  - detector: ecusum
  - score: combined
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: score
traces: ???  # a JSON Lines file with each trace's prompt, or a run's folder
precision: auto
backend: auto
device: auto
plain_scores: false  # keep the plain softmax's entropy and log-probability, as MGT-B's replay needs
prompting:
  template: "{question}"
  system: null
  chat: null  # false, for prompts that have been through the chat template
  template_args: {}
  date: "2024-07-26"
reasoning:
  tags: auto
engine:
  kv_dtype: auto
  kv_tokens: null
  max_batch: null
  prefill_tokens: null
  memory_fraction: null
  cuda_graphs: false  # No graph holds a step that scores.
  self_check: true
# The sampler whose entropies the monitor is to see: the one that a calibration will be used with.
sampling:
  temperature: 0.6
  top_k: 0
  top_p: 1.0
  min_p: 0.05
  presence_penalty: 0.0
  frequency_penalty: 0.0
  repetition_penalty: 1.0
  max_new_tokens: null  # the traces' budget; by default the longest one's length
  logprobs: 0
