"""From UFL forms to the problem protocol; meshes; output. The only place that imports DOLFINx."""
