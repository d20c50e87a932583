_target_: ecusum_fast.monitor.detectors.Cycle
shortest: 4
longest: 128
copies: 3
