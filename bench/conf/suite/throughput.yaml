name: throughput
precision: [bf16]
prompts: 64
new_tokens: 128
temperature: 0.6
ignore_eos: true
max_batch: null
# monitor: the engine with the monitor on. controller: with backtracks too. plain: with neither.
# products: the matrix products alone. generate, sequential: transformers, batched and one by one.
# vllm, vllm_eager: compiled and not. dequantized, packed: model.expand on and off, under nf4.
# general: model.implementation=transformers. other: the checkpoint in other_model.
# undrafted: engine.draft_tokens=0. vllm_ngram: with its n-gram drafts, and so without min-p.
# NAME@fp32 runs one contender in another precision.
contenders: [monitor, controller, products, generate]
sequential_prompts: 2   # one sequence at a time has the same rate on fewer prompts
other_model: null
vllm_python: null       # the interpreter of an environment that has vLLM
give_up: null           # stop a contender at this many times the first one's time
repeats: 3
