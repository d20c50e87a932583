name: long_context
context: [2048, 8192, 16384]
sequences: [1, 8, 32]
size: target        # the shape of the paper's model, or small
layers: 2           # of its 28
precision: bf16     # of the weights and the cache. vllm@fp32 runs that contender in another.
contenders: [engine, vllm, llama.cpp]
vllm_python: null   # the interpreter of an environment that has vLLM
llama_bench: null   # the path of llama-batched-bench
llama_arguments: []
steps: 16           # in a round
repeats: 3
