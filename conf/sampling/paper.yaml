temperature: 0.6
min_p: 0.05
