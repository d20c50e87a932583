name: scoring
precision: auto
tokens: 1024
repeats: 5
