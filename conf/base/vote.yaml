# @package vote
name: none   # exact, certified or beta stop an item's sampling.n samples once their vote is settled
delta: 0.05  # the risk that certified names a loser; beta's doubt
