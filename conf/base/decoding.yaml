# @package _global_
defaults:
  - model
  - _self_

precision: auto  # fp16, bf16, fp32 or nf4
backend: auto    # triton, cpu or reference
device: auto     # cpu, cuda, cuda:1, ...
seed: 0
monitor: true
plain_scores: false  # keep the plain softmax's entropy and log-probability, as MGT-B's replay needs
prompting:
  template: null  # text with {question} in it
  system: null
  chat: null      # false skips the model's chat template
  template_args: {}  # for the chat template, such as enable_thinking
  date: "2024-07-26"  # for a template that prints today's date
reasoning:
  tags: auto    # or a pair, such as ["[THINK]", "[/THINK]"]
  budget: null  # tokens of reasoning, after which the block is closed
engine:
  max_batch: null        # 256 on a GPU, 64 on a CPU
  kv_dtype: auto         # the model's precision, or fp8, int8 or int4
  kv_tokens: null        # from free memory
  prefill_tokens: null   # in one step: 2048 on a GPU, 512 on a CPU
  memory_fraction: null  # of free memory, for the pool: 0.85 on a GPU, 0.5 on a CPU
  cuda_graphs: true
  self_check: true
  tune: auto             # time the kernels' settings once on a kind of GPU; false takes the defaults
  draft_tokens: null     # for one sequence in a step; 0 is off. 31 on a CPU, one tile on a GPU
  free_rows: null        # rows that cost no more than reading the weights; more means more drafts
  snapshots: 3           # recurrent states that a sequence keeps to go back to, beside its prompt's
remote:
  url: null        # a server that draws the tokens, without /v1; or a list of replicas
  kind: auto       # vllm, llama.cpp, sglang or ecusum
  model: null      # by default the server's only one
  concurrency: 64  # sequences in flight on each replica
  timeout: 600     # seconds of silence
  retries: 5       # in a row, that bring no token
  entropy: auto    # always asks for it even where no detector reads it
  seeded: auto     # whether requests carry a seed; auto: not to vLLM's CPU build, which may crash
  key_name: null   # NAME reads the bearer key from ECUSUM_REMOTE_KEY_NAME, not ECUSUM_REMOTE_KEY
# The groups start from these values, so that a new option states only what differs.
sampling:
  temperature: 0.6
  top_k: 0
  top_p: 1.0
  min_p: 0.05
  presence_penalty: 0.0
  frequency_penalty: 0.0
  repetition_penalty: 1.0
  max_new_tokens: 2048
  n: 1
  ignore_eos: false
  stop: []
  stop_in: auto  # reply or all; auto: the reply of a chat, and all of raw text
  stop_token_ids: []
  logprobs: 0  # keep this many likeliest tokens at each position, up to 20
  skip_special_tokens: true
data:
  name: file
  path: null
  subset: null
  split: null
  limit: null
  offset: 0
  question_column: null
  answer_column: null
  id_column: null
  choices_column: null
  context_column: null  # a story or an instruction that goes before the question
  answer_format: auto  # beside choices: letter, index0, index1 or text
  encoding: null
  sheet: null
  decimal: auto
  grader: math  # choice, or your own MODULE:FUNCTION
  extraction: careful  # paper: the last box, else the last number, wherever it stands
policy:
  backtrack: 128
  rewind: fixed  # or change_point
  budget: 3
  min_p_scale: 0.5
  ending: auto   # answer (a cue and a short box) or write_up; auto: answer if a box is asked for
executor:
  name: local
hydra:
  callbacks:
    planner:
      _target_: ecusum_fast.cli.planning.SweepPlanner
