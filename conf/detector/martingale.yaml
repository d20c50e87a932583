_target_: ecusum_fast.monitor.detectors.Martingale
