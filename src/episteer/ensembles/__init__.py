"""Many cases of one model: their designs, sweeps over them, and sensitivity."""
