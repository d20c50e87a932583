_target_: ecusum_fast.monitor.detectors.Length
cap: 1024
