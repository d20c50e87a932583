_target_: ecusum_fast.policies.Rescue
rewind: change_point
backtrack: 0  # under rewind=fixed
