_target_: ecusum_fast.monitor.detectors.Mgtb
window: 64
stride: 32
shortest_ngram: 6
longest_ngram: 8
# Of the entropy, the surprise, the repetition, a repeat's gain in confidence, and the entropy's rise and fall
weights: [0.15, 0.1, 0.2, 0.35, 0.18, 0.02]
positions: [0, 512, 1024, 2048, 4096]  # a window is ranked among healthy ones of its own band
gammas: [0.1, 0.3, 0.5, 0.7]
lowest_p: 1.0e-6
margin: 64        # tokens that are cut before the last calm window
quiet_windows: 2  # after a backtrack
