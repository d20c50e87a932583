w_rep: 1.0
w_ent: 0.0
