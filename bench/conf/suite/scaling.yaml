name: scaling
precision: auto
prompts: [64, 640]
new_tokens: 32
kv_tokens: 16384
repeats: 1
