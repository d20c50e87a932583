name: memory
prompts: 8
new_tokens: 16
expand: [auto, true]
implementation: auto
