_target_: ecusum_fast.monitor.detectors.Redundancy
stale_ngram: 12
drift: -0.05
loop_ngram: 32
loop_count: 5
loop_drift: 0.85
loop_weight: 40.0
