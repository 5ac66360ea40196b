"""Putting a method together from the options."""

from pdeopt_fletcher.optimize.trust_region import TrustRegion

create_method = TrustRegion
