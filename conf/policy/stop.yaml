_target_: ecusum_fast.policies.Stop
