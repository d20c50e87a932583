# @package _global_
traces: ???       # a run's folder, or a JSON Lines file
tokenizer: null   # for rows that have text and no token_ids
healthy: correct  # finished: any trace that ends in time, for models that are seldom right
origin:           # what made imported traces, so that a calibration can warn when used elsewhere
  model: null
  precision: null
  max_new_tokens: null
  temperature: null
  top_k: null
  top_p: null
  min_p: null
  presence_penalty: null
  frequency_penalty: null
  repetition_penalty: null
  stop: null
  stop_token_ids: null
  kv_dtype: null
  engine: null  # native, or a value of remote.kind
  thinking_budget: null  # or none
