# MetaAL-OIS on two failure regions. Its last runs check the surrogate against the simulator.

limit_state: two_regions_c3  # a test function, which brings its own inputs
method: metaal-ois
q: 8

seed: 0
