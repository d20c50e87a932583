name: detectors
positions: [3000, 30000]
tokens: 500  # timed at each position
repeats: 15
