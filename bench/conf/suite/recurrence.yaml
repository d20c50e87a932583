name: recurrence
cases: [[256, 1], [1, 512]]  # sequences, and the tokens of each
heads: 16
dim: 128
repeats: 11
