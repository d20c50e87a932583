_target_: ecusum_fast.monitor.detectors.ShiryaevRoberts
lambdas: [0.125, 0.25, 0.5, 1.0]
run_length: 10000
