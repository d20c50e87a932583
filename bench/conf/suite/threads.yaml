name: threads
prompts: 8
new_tokens: 48
busy: [0, 1]  # other processes that each keep a core busy
repeats: 5
