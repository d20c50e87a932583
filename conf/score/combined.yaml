w_rep: 0.7
w_ent: 0.3
