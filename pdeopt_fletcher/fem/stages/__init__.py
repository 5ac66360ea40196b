"""Problems in stages: time steps and experiments, as copies of one set of forms."""
