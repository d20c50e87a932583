name: packed
sequences: [1, 8, 32]
prompt_tokens: 32   # the end of each GSM8K prompt; null takes all of it
new_tokens: 32
precision: auto
# packed: the engine with drafts off. drafts: with them. expanded: model.expand=true, drafts off.
# llama.cpp: its batched benchmark on the same GGUF file. It draws no tokens, and its prompts are random.
contenders: [packed, expanded]
llama_bench: null   # the path of llama-batched-bench
llama_arguments: []
repeats: 3
