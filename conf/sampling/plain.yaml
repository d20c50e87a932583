# The model's own distribution.
temperature: 1.0
min_p: 0.0
