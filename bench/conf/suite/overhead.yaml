name: overhead
precision: auto
prompts: 64
steps: 256
repeats: 8  # equal runs of steps, to give the spread
