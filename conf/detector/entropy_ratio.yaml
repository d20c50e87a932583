_target_: ecusum_fast.monitor.detectors.EntropyRatio
window: 512
ratio: 2.0
