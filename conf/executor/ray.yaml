name: ray
address: null  # null starts a local Ray; auto or HOST:PORT joins a cluster
workers: null  # one for each GPU, or for each 8 CPUs
cpus: null     # of each worker
restarts: 3    # dead workers that are replaced
