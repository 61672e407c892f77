"""MODFLOW's arrays and simulations."""
