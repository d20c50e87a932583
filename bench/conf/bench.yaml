defaults:
  - _self_
  - suite: decode_step

device: auto
model: openai-community/gpt2  # a hub name or a folder; vLLM needs a folder
data: null                    # a local copy of GSM8K's test set; null reads the hub's
out: runs/bench/${suite.name}-${now:%Y%m%d-%H%M%S}

hydra:
  output_subdir: null
  run:
    dir: ${out}
  sweep:
    dir: ${out}
