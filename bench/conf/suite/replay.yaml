name: replay
tokens: [32768, 327680, 3276800]
repeats: 3
