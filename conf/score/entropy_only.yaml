w_rep: 0.0
w_ent: 1.0
