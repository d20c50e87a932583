name: probes
precision: bf16
vllm_precision: fp32
prompts: 64
gap: 128
slice: 2    # tokens of each sequence in one turn of a contender
repeats: 2  # gaps, each with one probe of every sequence
vllm_python: null  # the interpreter of an environment that has vLLM
new_tokens: 0      # follows from the rest
