name: packed
sequences: [1, 8, 32]
prompt_tokens: 32   # of each GSM8K prompt; null takes them whole, as real text
new_tokens: 32
ignore_eos: true
precision: auto
# packed: the engine with drafts off. drafts: with them. expanded: model.expand=true, drafts off.
# llama.cpp: its batched benchmark on the same GGUF file. It draws no tokens, and its prompts are random.
contenders: [packed, expanded]
llama_bench: null   # the path of llama-batched-bench
llama_arguments: []
repeats: 3
