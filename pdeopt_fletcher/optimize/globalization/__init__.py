"""What makes steps converge from afar: the ratio test, the radius, corrections, the watchdog and restoration."""
