"""What a plan is made of: grids, structures, images, scenarios, objectives and goals."""
