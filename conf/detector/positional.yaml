_target_: ecusum_fast.monitor.detectors.Positional
horizon: 10000  # tokens at which the baseline has halved
